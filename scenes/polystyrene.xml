<!-- Light scattered by 1 mm of water with 0.1% of 1 micron polystyrene beads. sigma_t comes from
     mi_speckle.bulk_parameters. It needs the "mie" extra. Lengths are in millimetres. -->
<scene version="3.0.0">
    <integrator type="speckle_cov">
        <float name="wavelength" value="0.000633"/>
        <string name="entries" value="diagonal"/>
    </integrator>
    <emitter type="planewave"><vector name="direction" value="0, 0, 1"/></emitter>
    <sensor type="farfield">
        <integer name="count" value="61"/>
        <float name="stop" value="60"/>
    </sensor>
    <shape type="cube" id="suspension">
        <transform name="to_world"><scale x="10" y="10" z="0.5"/></transform>
        <bsdf type="dielectric">
            <float name="int_ior" value="1.33"/>
            <float name="ext_ior" value="1"/>
        </bsdf>
        <medium type="homogeneous" name="interior">
            <float name="sigma_t" value="3.894"/>
            <float name="albedo" value="1"/>
            <phase type="mie">
                <float name="radius" value="0.0005"/>
                <float name="spread" value="0.03"/>
                <float name="index" value="1.59"/>
                <float name="medium_index" value="1.33"/>
                <float name="wavelength" value="0.000633"/>
            </phase>
        </medium>
    </shape>
</scene>
