<!-- Speckle from a bumpy piece of tissue, given as a mesh, at two tilts of the light. Set mesh to a file of your own.
     Lengths are in millimetres. -->
<scene version="3.0.0">
    <default name="mesh" value="bumpy.ply"/>
    <default name="pixels" value="256"/>
    <integrator type="speckle_field"><float name="wavelength" value="0.000633"/></integrator>
    <emitter type="planewave"><string name="tilts" value="0, 0.002"/></emitter>
    <sensor type="farfield">
        <float name="fov" value="0.1"/>
        <transform name="to_world"><rotate y="1" angle="30"/></transform>
        <film type="sensor_array"><integer name="width" value="$pixels"/></film>
    </sensor>
    <shape type="meshfile" id="tissue">
        <string name="filename" value="$mesh"/>
        <bsdf type="dielectric">
            <float name="int_ior" value="1.4"/>
            <float name="ext_ior" value="1"/>
        </bsdf>
        <medium type="homogeneous" name="interior">
            <float name="sigma_t" value="0.5"/>
            <float name="albedo" value="0.95"/>
            <phase type="hg"><float name="g" value="0.8"/></phase>
        </medium>
    </shape>
</scene>
