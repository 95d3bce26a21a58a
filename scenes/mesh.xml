<!-- Speckle intensity all round a U-shaped mesh whose arms shadow each other. Lengths are in millimetres. -->
<scene version="3.0.0">
    <integrator type="speckle_cov">
        <float name="wavelength" value="0.0005"/>
        <integer name="samples" value="50000"/>
        <string name="entries" value="diagonal"/>
    </integrator>
    <emitter type="planewave"><string name="tilts" value="0, 45, 90"/></emitter>
    <sensor type="farfield">
        <integer name="count" value="180"/>
        <float name="start" value="-179"/>
    </sensor>
    <shape type="obj" id="channel">
        <string name="filename" value="channel.obj"/>
        <boolean name="face_normals" value="true"/>
        <bsdf type="null"/>
        <medium type="homogeneous" name="interior">
            <float name="sigma_t" value="2"/>
            <float name="albedo" value="0.9"/>
            <phase type="hg"><float name="g" value="0.3"/></phase>
        </medium>
    </shape>
</scene>
