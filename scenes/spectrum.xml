<!-- Speckle behind 1 mm of tissue as the laser is tuned over 0.1 nm. Lengths are in millimetres. -->
<scene version="3.0.0">
    <default name="wavelengths" value="0.0008, 0.00080002, 0.00080005, 0.0008001"/>

    <integrator type="speckle_field"><string name="wavelengths" value="$wavelengths"/></integrator>
    <emitter type="gaussianbeam"><float name="waist" value="0.5"/></emitter>
    <sensor type="farfield">
        <float name="fov" value="0.5"/>
        <film type="sensor_array"><integer name="width" value="128"/></film>
    </sensor>
    <shape type="cube">
        <transform name="to_world"><scale x="10" y="10" z="0.5"/></transform>
        <bsdf type="null"/>
        <medium type="homogeneous" name="interior">
            <float name="sigma_t" value="20"/>
            <float name="albedo" value="1"/>
            <phase type="hg"><float name="g" value="0.8"/></phase>
        </medium>
    </shape>
</scene>
