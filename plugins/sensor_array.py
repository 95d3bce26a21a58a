import os

import mitsuba as mi
import xarray as xr

from mi_speckle.bindings.live import Live, live_parameters, live_value
from mi_speckle.endpoints.layouts import FilmSize
from mi_speckle.errors import SpeckleError
from mi_speckle.inputs.properties import Reader
from mi_speckle.io.files import save, to_bitmap
from mi_speckle.io.result import as_real_pairs, main_quantity


@live_parameters
class SensorArray(mi.Film):
    """Holds the complex result of the last render, as the dataset ``result``.

    width, height   The numbers of pixels of a grid. If you give only one, it applies to both. Default: 256. A list of
                    views sets the size itself, and needs no film.

    After a render, ``develop()`` gives the main quantity as a tensor, ``bitmap()`` gives it as an image, and
    ``write(path)`` saves the result.
    """

    def __init__(self, props: mi.Properties):
        live = Live(props, _read_size)
        if unused := props.unqueried():
            raise Reader(props).error(f"{', '.join(unused)} has no meaning here. Give only width and height.")
        super().__init__(props)
        self.live = live
        self.result: xr.Dataset | None = None

    stated_size = live_value()

    def develop(self, raw: bool = False) -> mi.TensorXf:
        return mi.TensorXf(as_real_pairs(main_quantity(self._rendered()).values))

    def bitmap(self, raw: bool = False) -> mi.Bitmap:
        return to_bitmap(self._rendered())

    def write(self, path: str | os.PathLike[str]) -> None:
        save(self._rendered(), str(path))

    def clear(self) -> None:
        self.result = None

    def base_channels_count(self) -> int:
        return 2

    def prepare(self, aovs: list[str]) -> int:
        raise SpeckleError("sensor_array records only speckle_cov and speckle_field. Use one of them.")

    def to_string(self) -> str:
        return f"SensorArray[{self.size()}]"

    def _rendered(self) -> xr.Dataset:
        if self.result is None:
            raise SpeckleError("sensor_array is empty. Render the scene first.")
        return self.result


def _read_size(props: mi.Properties) -> FilmSize:
    reader = Reader(props)
    width, height = (reader.integer(key, least=1) if key in reader else None for key in ("width", "height"))
    return width, height


mi.register_film("sensor_array", SensorArray)
