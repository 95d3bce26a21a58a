<!-- Diffusing-wave spectroscopy: the decay of the field's correlation behind and before 2 mm of Brownian beads in a
     wide beam. Lengths are in millimetres and times in seconds. -->
<scene version="3.0.0">
    <default name="diffusion" value="5e-7"/>

    <integrator type="speckle_cov">
        <float name="wavelength" value="0.000633"/>
        <string name="times" value="0, 1e-5, 2e-5, 5e-5, 1e-4, 2e-4, 3e-4, 5e-4, 7e-4, 1e-3"/>
        <string name="entries" value="diagonal"/>
    </integrator>
    <emitter type="gaussianbeam"><float name="waist" value="3"/></emitter>
    <sensor type="farfield"><string name="angles" value="10, 170"/></sensor>
    <shape type="cube" id="suspension">
        <transform name="to_world"><scale x="20" y="20" z="1"/></transform>
        <bsdf type="dielectric">
            <float name="int_ior" value="1.33"/>
            <float name="ext_ior" value="1"/>
        </bsdf>
        <medium type="homogeneous" name="interior">
            <float name="sigma_t" value="10"/>
            <float name="albedo" value="1"/>
            <phase type="moving">
                <float name="diffusion" value="$diffusion"/>
                <phase type="hg"><float name="g" value="0.6"/></phase>
            </phase>
        </medium>
    </shape>
</scene>
