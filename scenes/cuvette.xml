<!-- Light scattered all round a glass cuvette that holds a suspension in water. The beam enters through a
     slit in a black mask. Lengths are in millimetres. -->
<scene version="3.0.0">
    <integrator type="speckle_cov">
        <float name="wavelength" value="0.000633"/>
        <string name="entries" value="diagonal"/>
        <integer name="samples" value="10000"/>
    </integrator>
    <emitter type="planewave"><vector name="direction" value="0, 0, 1"/></emitter>
    <sensor type="farfield">
        <integer name="count" value="90"/>
        <float name="start" value="-178"/>
    </sensor>
    <shape type="cube" id="glass">
        <transform name="to_world"><scale x="6.25" y="21" z="6.25"/></transform>
        <bsdf type="dielectric">
            <float name="int_ior" value="1.52"/>
            <float name="ext_ior" value="1"/>
        </bsdf>
    </shape>
    <shape type="cube" id="suspension">
        <transform name="to_world"><scale x="5" y="20" z="5"/></transform>
        <bsdf type="dielectric">
            <float name="int_ior" value="1.33"/>
            <float name="ext_ior" value="1.52"/>
        </bsdf>
        <medium type="homogeneous" name="interior">
            <float name="sigma_t" value="0.3"/>
            <float name="albedo" value="0.99"/>
            <phase type="hg"><float name="g" value="0.7"/></phase>
        </medium>
    </shape>
    <bsdf type="diffuse" id="black"><float name="reflectance" value="0"/></bsdf>
    <shape type="rectangle" id="left_jaw">
        <transform name="to_world"><scale x="3" y="22"/><translate x="-4" z="-6.25"/></transform>
        <ref id="black"/>
    </shape>
    <shape type="rectangle" id="right_jaw">
        <transform name="to_world"><scale x="3" y="22"/><translate x="4" z="-6.25"/></transform>
        <ref id="black"/>
    </shape>
</scene>
