<!-- The memory-effect curve of 1 mm of tissue. Source and view tilt together. Lengths are in millimetres. -->
<scene version="3.0.0">
    <default name="g" value="0.9"/>
    <default name="tilts" value="0, 0.002, 0.004, 0.006, 0.008, 0.012, 0.018, 0.025"/>

    <integrator type="speckle_cov">
        <float name="wavelength" value="0.0005"/>
        <integer name="samples" value="150000"/>
        <boolean name="paired" value="true"/>
    </integrator>
    <emitter type="planewave"><string name="tilts" value="$tilts"/></emitter>
    <sensor type="farfield"><string name="angles" value="$tilts"/></sensor>
    <shape type="cube" id="tissue">
        <transform name="to_world"><scale x="25" y="25" z="0.5"/></transform>
        <bsdf type="null"/>
        <medium type="homogeneous" name="interior">
            <float name="sigma_t" value="10"/>
            <float name="albedo" value="1"/>
            <phase type="hg"><float name="g" value="$g"/></phase>
        </medium>
    </shape>
</scene>
