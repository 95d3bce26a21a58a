import os

import mitsuba as mi
import xarray as xr

from mi_speckle.errors import SpeckleError
from mi_speckle.files import save, to_bitmap
from mi_speckle.model.properties import Reader
from mi_speckle.result import as_real_pairs, main_quantity


class SensorArray(mi.Film):
    """Holds the complex result of the last render, as the dataset ``result``.

    width, height   The pixels of a grid; one given stands for both. Default: 256. A list of views sets its own size,
                    and needs no film.

    After a render, ``develop()`` gives the main quantity as a tensor, ``bitmap()`` gives it as an image, and
    ``write(path)`` saves the result.
    """

    def __init__(self, props: mi.Properties):
        reader = Reader(props)
        self.stated_size = tuple(reader.integer(k, least=1) if k in reader else None for k in ("width", "height"))
        unused = props.unqueried()
        if unused:
            raise reader.error(f"{', '.join(unused)} has no meaning here. Give only width and height.")
        super().__init__(props)
        self.result: xr.Dataset | None = None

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


mi.register_film("sensor_array", SensorArray)
