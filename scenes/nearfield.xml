<!-- Speckle on a bare sensor 20 mm behind a scattering bead, lit by a point source. Lengths are in
     millimetres. -->
<scene version="3.0.0">
    <default name="pixels" value="128"/>

    <integrator type="speckle_field">
        <float name="wavelength" value="0.000633"/>
        <integer name="samples" value="10000"/>
    </integrator>
    <emitter type="point"><point name="position" value="0, 0, -5"/></emitter>
    <sensor type="nearfield">
        <transform name="to_world"><scale value="0.25"/><translate z="20"/></transform>
        <film type="sensor_array">
            <integer name="width" value="$pixels"/>
            <integer name="height" value="$pixels"/>
        </film>
    </sensor>
    <shape type="sphere" id="bead">
        <float name="radius" value="0.5"/>
        <bsdf type="null"/>
        <medium type="homogeneous" name="interior">
            <float name="sigma_t" value="4"/>
            <float name="albedo" value="0.95"/>
            <phase type="hg"><float name="g" value="0.6"/></phase>
        </medium>
    </shape>
</scene>
