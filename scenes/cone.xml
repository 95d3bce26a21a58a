<!-- The coherent backscattering cone of a thick isotropic slab. It vanishes with -D reverse_paths=false.
     Lengths are in millimetres. -->
<scene version="3.0.0">
    <default name="reverse_paths" value="true"/>

    <integrator type="speckle_cov">
        <float name="wavelength" value="0.0005"/>
        <integer name="samples" value="100000"/>
        <string name="entries" value="diagonal"/>
        <boolean name="reverse_paths" value="$reverse_paths"/>
    </integrator>
    <emitter type="planewave"><vector name="direction" value="0, 0, 1"/></emitter>
    <sensor type="farfield">
        <transform name="to_world"><rotate y="1" angle="180"/></transform>
        <integer name="count" value="81"/>
        <float name="start" value="-0.4"/>
        <float name="stop" value="0.4"/>
    </sensor>
    <shape type="cube" id="slab">
        <transform name="to_world"><scale x="25" y="25" z="0.5"/></transform>
        <bsdf type="null"/>
        <medium type="homogeneous" name="interior">
            <float name="sigma_t" value="20"/>
            <float name="albedo" value="0.95"/>
        </medium>
    </shape>
</scene>
