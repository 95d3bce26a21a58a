<!-- The memory-effect curve of 1 mm of tissue with index 1.4, in air. It falls sooner than that of the
     index-matched scene "memory". Lengths are in millimetres. -->
<scene version="3.0.0">
    <default name="index" value="1.4"/>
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
        <bsdf type="dielectric">
            <float name="int_ior" value="$index"/>
            <float name="ext_ior" value="1"/>
        </bsdf>
        <medium type="homogeneous" name="interior">
            <float name="sigma_t" value="10"/>
            <float name="albedo" value="1"/>
            <phase type="hg"><float name="g" value="$g"/></phase>
        </medium>
    </shape>
</scene>
