import mitsuba as mi

from mi_speckle.bindings.sensors import live_views, sensor_plugin
from mi_speckle.endpoints.camera.sensor import read_camera


@sensor_plugin
class Camera(mi.Sensor):
    """The image that an ideal lens makes of a plane, in that plane's own lengths.

    numerical_aperture   The sine of the half angle that it takes in; up to 0.5, beyond which scalar waves fail.
                         Required, unless ``f_number`` is given.
    f_number             Of a real lens, in its place. The aperture is then M / (2 f_number (1 + M)).
    magnification        That M: the size of the image over that of the object.
    pixel_pitch          Of the real sensor, in scene units. Over M it sets the field of view, and ``to_world`` may then
                         only turn and shift that.
    to_world             Places the field of view, the square from -1 to 1 at z = 0. The lens lies far off along its +z,
                         and is focused on it as if no body refracted. Required, unless ``pixel_pitch`` is given.
    """

    def __init__(self, props: mi.Properties):
        live = live_views(props, read_camera)
        super().__init__(props)
        self.live = live

    def to_string(self) -> str:
        return f"Camera[{len(self.views)} pixels]"


mi.register_sensor("camera", Camera)
