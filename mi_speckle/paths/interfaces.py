"""What an interface does to a ray: the laws of Snell and Fresnel. Normals point along the ray."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi


@dataclass
class Interface:
    """A ray that meets a step in the refractive index, in each lane."""

    direction: mi.Vector3d
    normal: mi.Vector3d
    ratio: mi.Float64  # the index before over the index beyond
    cos_in: mi.Float64
    cos_out: mi.Float64  # under total reflection, the size of the imaginary cosine
    total: mi.Bool

    @staticmethod
    def of(direction: mi.Vector3d, normal: mi.Vector3d, ratio: mi.Float64) -> Interface:
        cos_in = dr.dot(direction, normal)
        square = 1 - ratio * ratio * (1 - cos_in * cos_in)
        return Interface(direction, normal, ratio, cos_in, dr.sqrt(dr.abs(square)), square <= 0)

    def onward(self, reflects: mi.Bool) -> mi.Vector3d:
        along = dr.select(reflects, -2 * self.cos_in, self.cos_out - self.ratio * self.cos_in)
        return self.direction * dr.select(reflects, 1, self.ratio) + self.normal * along

    @property
    def reflectance(self) -> mi.Float:
        """The share of the power that is reflected, for unpolarised light."""
        ratio, cos_in, cos_out = mi.Float(self.ratio), mi.Float(self.cos_in), mi.Float(self.cos_out)
        across = (ratio * cos_in - cos_out) / (ratio * cos_in + cos_out)
        within = (cos_in - ratio * cos_out) / (cos_in + ratio * cos_out)
        return dr.select(self.total, 1, dr.minimum((across * across + within * within) / 2, 1))

    def amplitude(self, reflects: mi.Bool) -> mi.Complex2f:
        """The factor on the field, of modulus sqrt(share of the power). A reflection has a scalar wave's phase."""
        a, b, reflectance = mi.Float(self.ratio * self.cos_in), mi.Float(self.cos_out), self.reflectance
        turned = mi.Complex2f(a * a - b * b, -2 * a * b) * dr.rcp(a * a + b * b)
        partial = dr.select(reflects, dr.copysign(dr.sqrt(reflectance), a - b), dr.sqrt(1 - reflectance))
        return dr.select(self.total & reflects, turned, mi.Complex2f(partial, 0))
