<!-- Diffuse correlation spectroscopy: a laser and three fibres on thick tissue, with gates of optical path.
     Lengths are in millimetres, and times in seconds. -->
<scene version="3.0.0">
    <default name="diffusion" value="1e-6"/>
    <integrator type="speckle_cov">
        <float name="wavelength" value="0.000785"/>
        <string name="times" value="0, 1e-7, 3e-7, 1e-6, 2e-6, 5e-6, 1e-5, 2e-5, 5e-5, 1e-4, 2e-4, 5e-4, 1e-3"/>
        <string name="gates" value="0, 50, 100, 150, 200, 300, 400, 500, 600, 800"/>
    </integrator>
    <emitter type="fibersource">
        <string name="points" value="0 0 0"/>
        <float name="radius" value="0.1"/>
        <float name="numerical_aperture" value="0.22"/>
    </emitter>
    <sensor type="fiber">
        <string name="points" value="10 0 0, 20 0 0, 30 0 0"/>
        <float name="radius" value="1"/>
        <float name="numerical_aperture" value="1"/>
    </sensor>
    <shape type="cube" id="tissue">
        <transform name="to_world"><scale x="100" y="100" z="30"/><translate z="30"/></transform>
        <bsdf type="dielectric">
            <float name="int_ior" value="1.4"/>
            <float name="ext_ior" value="1"/>
        </bsdf>
        <medium type="homogeneous" name="interior">
            <float name="sigma_t" value="1.01"/>
            <float name="albedo" value="0.990099"/>
            <phase type="moving"><float name="diffusion" value="$diffusion"/></phase>
        </medium>
    </shape>
</scene>
