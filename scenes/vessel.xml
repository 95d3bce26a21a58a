<!-- Speckle reflected by three layers of tissue with a vessel along y, in made-up voxel grids. Lengths are
     in millimetres. -->
<scene version="3.0.0">
    <default name="pixels" value="192"/>

    <integrator type="speckle_field">
        <float name="wavelength" value="0.000633"/>
    </integrator>
    <emitter type="planewave"><string name="tilts" value="20"/></emitter>
    <sensor type="farfield">
        <transform name="to_world"><rotate y="1" angle="180"/></transform>
        <float name="fov" value="0.4"/>
        <film type="sensor_array"><integer name="width" value="$pixels"/></film>
    </sensor>
    <shape type="cube" id="skin">
        <transform name="to_world"><scale x="2" y="2" z="0.5"/></transform>
        <bsdf type="dielectric">
            <float name="int_ior" value="1.4"/>
            <float name="ext_ior" value="1"/>
        </bsdf>
        <medium type="heterogeneous" name="interior">
            <volume type="gridvolume" name="sigma_t">
                <string name="filename" value="vessel_sigma_t.vol"/>
                <transform name="to_world"><scale x="4" y="4"/><translate x="-2" y="-2" z="-0.5"/></transform>
            </volume>
            <volume type="gridvolume" name="albedo">
                <string name="filename" value="vessel_albedo.vol"/>
                <transform name="to_world"><scale x="4" y="4"/><translate x="-2" y="-2" z="-0.5"/></transform>
            </volume>
            <phase type="hg"><float name="g" value="0.8"/></phase>
        </medium>
    </shape>
</scene>
