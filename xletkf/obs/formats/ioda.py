"""JEDI's IODA files: with groups, or in the first version with names like `latitude@MetaData`."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np
import xarray as xr

from xletkf.core.errors import warn
from xletkf.obs.variables import loaded

# The names of each version, the newest first, and the units that the conventions prescribe.
_PLACES = {
    "time": (("dateTime", "datetime", "date_time", "time"), ""),
    "pressure": (("pressure", "airPressure", "air_pressure"), "Pa"),
    "height": (("height", "geopotentialHeight", "geopotential_height", "altitude"), "m"),
    "depth": (("depth", "depthBelowWaterSurface", "oceanDepth", "ocean_depth"), "m"),
}
# The providers' flags follow NCEP's marks; JEDI's own verdict is 0 for a pass.
_WORST_USABLE = {"PreQC": 3, "QualityMarker": 3, "EffectiveQC": 0}


def recognises(groups: Mapping[str, xr.Dataset]) -> bool:
    """Whether a file, given by its groups, has observed values where IODA keeps them."""
    return "ObsValue" in groups or any(str(name).endswith("@ObsValue") for name in groups[""])


def translate(groups: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Observed values under their own names, and the other groups' as `ObsError/name`."""
    found = _by_group(groups)
    values = found.pop("ObsValue", {})
    described = found.pop("VarMetaData", {}) | found.pop("MetaData", {})
    if not values or not {"latitude", "longitude"} <= described.keys():
        raise ValueError("This IODA file lacks values in ObsValue, or positions in MetaData.")
    observed = [name for name, each in values.items() if each.dtype.kind in "fiu"]
    for role, (spellings, units) in _PLACES.items():
        if name := next((each for each in spellings if each in described), None):
            described[role] = described.pop(name)
        elif len(values) > 1 and (name := next((n for n in spellings if n in values), None)):
            # Straight from BUFR, a sounding has its levels among its values.
            described[role] = values[name].copy(deep=False)
            values[f"ObsValue/{name}"] = values.pop(name)
            observed = [each for each in observed if each != name]
        if name and units and not described[role].attrs.get("units"):
            described[role].attrs["units"] = units
            if role == "pressure" and loaded(name, described[role]).max() < 1200:
                warn("This IODA file's pressures were taken as Pa. If not, give their units=.")
    if "depth" in described:  # Some converters count it upward.
        depth = loaded("depth", described["depth"])
        described["depth"] = depth if (depth > 0).any() else depth.copy(data=np.abs(depth.values))
        described["depth"].attrs["positive"] = "down"
    _date_offsets(described.get("time"), groups[""].attrs.get("date_time"))

    others = {f"{group}/{name}": each for group in found for name, each in found[group].items()}
    passes = [group for group in found if re.fullmatch(r"EffectiveQC\d*", group)]
    verdicts = sorted(passes, key=lambda group: int(group.removeprefix("EffectiveQC") or -1))[-1:]
    for name in observed:
        own = [f"{group}/{name}" for group in ("PreQC", "QualityMarker", *verdicts, "ObsError")]
        own = [path for path in own if path in others]
        values[name].attrs["ancillary_variables"] = " ".join(own)
        if re.search("eastward|northward", name, re.I):
            values[name].attrs["frame"] = "earth"
        for path in own:
            worst = _WORST_USABLE.get(path.split("/")[0].rstrip("0123456789"))
            is_error = {"standard_name": "standard_error"}
            others[path].attrs |= is_error if worst is None else {"worst_usable": worst}
    coords = {(f"{n}_metadata" if n in values else n): each for n, each in described.items()}
    data = xr.Dataset(values | others, coords, {"format": "IODA", "observed": observed})
    return _with_plain_dimensions(data, groups[""])


def _by_group(groups: Mapping[str, xr.Dataset]) -> dict[str, dict[str, xr.Variable]]:
    found: dict[str, dict[str, xr.Variable]] = {}
    for group, data in groups.items():
        for key, variable in data.variables.items():
            name, _, suffix = str(key).partition("@")
            if (group or suffix) and variable.ndim:
                # Plain HDF5 has no named dimensions, so each group gets its own.
                sizes = enumerate(zip(variable.dims, variable.shape, strict=True))
                own = variable.to_base_variable()
                own.dims = [f"axis_{i}_{n}" if "phony_dim" in str(d) else d for i, (d, n) in sizes]
                found.setdefault(group or suffix, {})[name] = own
    return found


def _date_offsets(time: xr.Variable | None, reference: object) -> None:
    """The oldest files count hours from an attribute such as 2018041500."""
    start = re.fullmatch(r"(\d{4})(\d\d)(\d\d)(\d\d)", str(reference))
    if time is None or time.dtype.kind not in "fiu" or "since" in time.attrs.get("units", ""):
        return
    if time.dtype == np.int64:
        time.attrs["units"] = "seconds since 1970-01-01"
    elif start:
        time.attrs["units"] = "hours since {}-{}-{} {}:00".format(*start.groups())


def _with_plain_dimensions(data: xr.Dataset, root: xr.Dataset) -> xr.Dataset:
    """Locations are only counted, whatever their coordinate says; channels have numbers."""
    rows = data["latitude"].dims[0]
    for dim in [dim for dim in data.dims if dim != rows]:
        if dim in ("Channel", "nchans") and dim in root.variables:
            data = data.assign_coords(channel=root[dim].variable.to_base_variable())
        if data.sizes[dim] == 1:
            data = data.squeeze(dim)
    return data.rename_dims({rows: "index"})
