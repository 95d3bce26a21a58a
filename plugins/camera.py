import mitsuba as mi

from mi_speckle.bindings.sensors import live_views, sensor_plugin
from mi_speckle.endpoints.camera.sensor import read_camera


@sensor_plugin
class Camera(mi.Sensor):
    """The image that an ideal lens makes of a plane, at unit magnification.

    numerical_aperture   The sine of the half angle that it takes in; up to 0.5, beyond which scalar waves fail.
                         Required.
    to_world             Places the field of view, the square from -1 to 1 at z = 0. The lens lies far off along its +z,
                         and is focused on it as if no body refracted. Required.
    """

    def __init__(self, props: mi.Properties):
        live = live_views(props, read_camera)
        super().__init__(props)
        self.live = live

    def to_string(self) -> str:
        return f"Camera[{len(self.views)} pixels]"


mi.register_sensor("camera", Camera)
