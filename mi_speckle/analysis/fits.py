"""A fit in a few lines, for the command and the picture."""

import xarray as xr


def summarise_fit(result: xr.Dataset) -> str:
    attrs, rows = (
        result.attrs,
        zip(*(result[name].values for name in ("parameter", "value", "stderr", "is_determined")), strict=True),
    )
    lines = [
        f"{name} = {value:.4g} +- {error:.2g}{'' if known else '  (not determined)'}"
        for name, value, error, known in rows
    ]
    ending = f"{'converged' if attrs['converged'] else 'NOT CONVERGED'} after {attrs['steps']} steps"
    lines.append(f"{ending}, from {attrs['samples']:,} walks")
    if "chi_squared" in attrs:
        lines.append(f"chi squared {attrs['chi_squared']:.3g} for {attrs['degrees_of_freedom']} degrees of freedom")
    return "\n".join(lines)
