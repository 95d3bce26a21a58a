import mitsuba as mi

from mi_speckle.bindings.endpoints import source_plugin
from mi_speckle.endpoints.beam.images import read_wavefront


@source_plugin(read_wavefront)
class Wavefront(mi.Emitter):
    """A complex image, or a stack of them, on a plane or in the pupil of a lens. Each image is a separate source.

    amplitude, phase             Arrays of rows x columns, or of images x rows x columns. The phase is in radians. In a
                                 dict, ``field`` may give both as one complex array. Default: 1, and 0.
    filename, phase_filename     Files in place of the arrays: .npy, .mat, .tif, or a picture such as .png. A picture of
                                 whole numbers runs from 0 to 1, or from 0 to 2 pi. Each page is an image. The first
                                 file may be complex.
    width, height                The columns and rows of arrays that are given as lists. With no image at all, each
                                 pixel is a separate source, which gives a transmission matrix.
    numerical_aperture           Puts the image in the pupil, which is the circle within it; up to 0.5. The focus is at
                                 the origin, as if no body refracted. Default: the image lies on a plane.
    to_world                     The light travels along its +z. On a plane it places the image, as the square from -1
                                 to 1. For a pupil it may only rotate and shift. Required on a plane.
    in_sample                    Whether the origin of ``to_world`` is where the focus, or the middle of the image,
                                 really lies after refraction. Its +z is still the direction outside. Default: false.
    spot                         Each pixel is a Gaussian spot, of this radius in pixels at 1/e of its amplitude. 0.4
                                 keeps a modulator's pixels apart. Default: 0.75, which joins them smoothly.
    irradiance                   The irradiance that an image of ones gives: on the plane, or at the focus. Default: 1.
    """

    def to_string(self) -> str:
        return f"Wavefront[{len(self.sources)} images]"


mi.register_emitter("wavefront", Wavefront)
