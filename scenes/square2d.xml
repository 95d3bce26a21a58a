<!-- The 2D covariance of a square 20 wavelengths wide, lit at 0, 1, 4 and 20 degrees. This is the
     memory-effect case of Bar, Alterman, Gkioulekas and Levin (2019). Lengths are in wavelengths. -->
<scene version="3.0.0">
    <default name="sigma_t" value="0.1"/>
    <default name="views" value="360"/>

    <integrator type="speckle_cov">
        <float name="wavelength" value="1"/>
        <integer name="dimension" value="2"/>
    </integrator>
    <emitter type="planewave"><string name="tilts" value="0, 1, 4, 20"/></emitter>
    <sensor type="farfield">
        <integer name="count" value="$views"/>
        <float name="start" value="-180"/>
    </sensor>
    <shape type="cube" id="square">
        <transform name="to_world"><scale value="10"/></transform>
        <bsdf type="null"/>
        <medium type="homogeneous" name="interior">
            <float name="sigma_t" value="$sigma_t"/>
            <float name="albedo" value="1"/>
        </medium>
    </shape>
</scene>
