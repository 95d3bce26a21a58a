<!-- Dynamic light scattering from a test tube under a laser: g1 at four angles. Lengths are in millimetres, and
     times in seconds. -->
<scene version="3.0.0">
    <integrator type="speckle_cov">
        <float name="wavelength" value="0.000633"/>
        <string name="entries" value="diagonal"/>
        <string name="times" value="0, 1e-4, 2e-4, 4e-4, 8e-4, 1.6e-3, 3.2e-3, 6.4e-3"/>
        <integer name="samples" value="10000"/>
    </integrator>
    <emitter type="gaussianbeam"><float name="waist" value="0.5"/></emitter>
    <sensor type="farfield"><string name="angles" value="30, 60, 90, 135"/></sensor>
    <shape type="cylinder" id="glass">
        <point name="p0" value="0, -30, 0"/>
        <point name="p1" value="0, 30, 0"/>
        <float name="radius" value="6"/>
        <bsdf type="dielectric">
            <float name="int_ior" value="1.47"/>
            <float name="ext_ior" value="1"/>
        </bsdf>
    </shape>
    <shape type="cylinder" id="suspension">
        <point name="p0" value="0, -29, 0"/>
        <point name="p1" value="0, 29, 0"/>
        <float name="radius" value="5"/>
        <bsdf type="dielectric">
            <float name="int_ior" value="1.33"/>
            <float name="ext_ior" value="1.47"/>
        </bsdf>
        <medium type="homogeneous" name="interior">
            <float name="sigma_t" value="0.1"/>
            <float name="albedo" value="1"/>
            <phase type="moving">
                <float name="diffusion" value="2.4e-6"/>
                <phase type="hg"><float name="g" value="0.3"/></phase>
            </phase>
        </medium>
    </shape>
</scene>
