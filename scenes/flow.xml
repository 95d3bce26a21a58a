<!-- A camera's movie of tissue over a vessel, in which the speckle boils while the rest stays nearly still. Lengths
     are in millimetres and times in seconds. -->
<scene version="3.0.0">
    <default name="speed" value="1"/>
    <default name="pixels" value="96"/>

    <integrator type="speckle_field">
        <float name="wavelength" value="0.000785"/>
        <string name="times" value="0, 0.001, 0.002, 0.003"/>
    </integrator>
    <emitter type="planewave"><string name="tilts" value="20"/></emitter>
    <sensor type="camera">
        <float name="numerical_aperture" value="0.012"/>
        <transform name="to_world"><scale x="0.75" y="0.75"/><rotate y="1" angle="180"/></transform>
        <film type="sensor_array"><integer name="width" value="$pixels"/></film>
    </sensor>
    <medium type="homogeneous" id="tissue">
        <float name="sigma_t" value="6"/>
        <float name="albedo" value="0.9"/>
        <phase type="hg"><float name="g" value="0.6"/></phase>
    </medium>
    <shape type="cube" id="skin">
        <transform name="to_world"><scale x="3" y="3" z="0.5"/><translate z="0.5"/></transform>
        <bsdf type="null"/>
        <ref name="interior" id="tissue"/>
    </shape>
    <shape type="cube" id="vessel">
        <transform name="to_world"><scale x="0.15" y="2.9" z="0.15"/><translate z="0.2"/></transform>
        <bsdf type="null"/>
        <ref name="exterior" id="tissue"/>
        <medium type="homogeneous" name="interior">
            <float name="sigma_t" value="20"/>
            <float name="albedo" value="0.95"/>
            <phase type="moving">
                <vector name="velocity" x="0" y="$speed" z="0"/>
                <float name="diffusion" value="1e-6"/>
                <phase type="hg"><float name="g" value="0.8"/></phase>
            </phase>
        </medium>
    </shape>
</scene>
