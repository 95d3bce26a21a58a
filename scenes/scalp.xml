<!-- Two fibres on 2 mm of scalp over a brain, to fit the flow in both. Lengths are in millimetres, and times in
     seconds. -->
<scene version="3.0.0">
    <default name="scalp" value="1e-6"/>
    <default name="brain" value="6e-6"/>
    <integrator type="speckle_cov">
        <float name="wavelength" value="0.000785"/>
        <string name="times" value="0, 2e-6, 5e-6, 1e-5, 2e-5, 5e-5, 1e-4"/>
    </integrator>
    <emitter type="gaussianbeam"><float name="waist" value="0.05"/></emitter>
    <sensor type="fiber">
        <string name="points" value="3 0 0, 8 0 0"/>
        <float name="radius" value="0.5"/>
        <float name="numerical_aperture" value="0.5"/>
    </sensor>
    <bsdf type="dielectric" id="surface">
        <float name="int_ior" value="1.4"/>
        <float name="ext_ior" value="1"/>
    </bsdf>
    <shape type="cube" id="scalp">
        <transform name="to_world"><scale x="100" y="100" z="1"/><translate z="1"/></transform>
        <ref id="surface"/>
        <medium type="homogeneous" name="interior">
            <float name="sigma_t" value="12.02"/>
            <float name="albedo" value="0.9983361"/>
            <phase type="moving">
                <float name="diffusion" value="$scalp"/>
                <phase type="hg"><float name="g" value="0.9"/></phase>
            </phase>
        </medium>
    </shape>
    <shape type="cube" id="brain">
        <transform name="to_world"><scale x="100" y="100" z="19"/><translate z="21"/></transform>
        <ref id="surface"/>
        <medium type="homogeneous" name="interior">
            <float name="sigma_t" value="8.015"/>
            <float name="albedo" value="0.9981285"/>
            <phase type="moving">
                <float name="diffusion" value="$brain"/>
                <phase type="hg"><float name="g" value="0.9"/></phase>
            </phase>
        </medium>
    </shape>
</scene>
