<!-- Speckle images behind 1 mm of tissue, at several tilts of the beam. The pattern shifts with the tilt
     and fades, sooner with -D g=0. Lengths are in millimetres. -->
<scene version="3.0.0">
    <default name="g" value="0.9"/>
    <default name="tilts" value="0, 0.002, 0.004, 0.008"/>
    <default name="fov" value="0.03"/>
    <default name="pixels" value="256"/>

    <integrator type="speckle_field">
        <float name="wavelength" value="0.0005"/>
    </integrator>
    <emitter type="planewave">
        <vector name="direction" value="0, 0, 1"/>
        <string name="tilts" value="$tilts"/>
    </emitter>
    <sensor type="farfield">
        <float name="fov" value="$fov"/>
        <film type="sensor_array">
            <integer name="width" value="$pixels"/>
            <integer name="height" value="$pixels"/>
        </film>
    </sensor>
    <shape type="cube" id="tissue">
        <transform name="to_world"><scale x="10" y="10" z="0.5"/></transform>
        <bsdf type="null"/>
        <medium type="homogeneous" name="interior">
            <float name="sigma_t" value="10"/>
            <float name="albedo" value="1"/>
            <phase type="hg"><float name="g" value="$g"/></phase>
        </medium>
    </shape>
</scene>
