<!-- Light scattered by a drop of dilute milk, from forward to backward. The drop is a lens for its own
     speckle. Lengths are in millimetres. -->
<scene version="3.0.0">
    <integrator type="speckle_cov">
        <float name="wavelength" value="0.000532"/>
        <string name="entries" value="diagonal"/>
        <integer name="samples" value="10000"/>
    </integrator>
    <emitter type="planewave"><vector name="direction" value="0, 0, 1"/></emitter>
    <sensor type="farfield">
        <integer name="count" value="37"/>
        <float name="stop" value="180"/>
    </sensor>
    <shape type="sphere" id="drop">
        <bsdf type="dielectric">
            <float name="int_ior" value="1.33"/>
            <float name="ext_ior" value="1"/>
        </bsdf>
        <medium type="homogeneous" name="interior">
            <float name="sigma_t" value="1.5"/>
            <float name="albedo" value="0.95"/>
            <phase type="hg"><float name="g" value="0.5"/></phase>
        </medium>
    </shape>
</scene>
