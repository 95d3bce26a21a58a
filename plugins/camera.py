import mitsuba as mi

from mi_speckle.bindings.endpoints import sensor_plugin
from mi_speckle.endpoints.camera.sensor import read_camera


@sensor_plugin(read_camera)
class Camera(mi.Sensor):
    """The image that an ideal lens makes of a plane, with coordinates in that plane.

    numerical_aperture   The sine of the half angle that the lens accepts. It may be up to 0.5, beyond which scalar
                         waves fail. Required, unless ``f_number`` is given.
    f_number             The f-number of a real lens, in place of ``numerical_aperture``. The aperture is then M / (2
                         f_number (1 + M)).
    magnification        The magnification M: the size of the image divided by the size of the object.
    pixel_pitch          The distance between the pixels of the real sensor, in scene units. A pixel covers
                         ``pixel_pitch`` / M of the object, and ``to_world`` may then only rotate and shift the field of
                         view.
    to_world             Places the field of view, the square from -1 to 1 at z = 0. The lens lies far away along the
                         square's +z, and is focused on the square as if no body refracted. Required, unless
                         ``pixel_pitch`` is given.
    in_sample            Whether the middle of the square is the point that is really in focus, through the bodies'
                         refraction. Its +z is still the direction outside. Default: false.
    """

    def to_string(self) -> str:
        return f"Camera[{len(self.views)} pixels]"


mi.register_sensor("camera", Camera)
