"""The `.letkf` accessor of DataArrays and Datasets."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import xarray as xr

from xletkf.core.labels import find_member_dim
from xletkf.core.reducing import Dims, checked_weights, mask_name
from xletkf.diagnostics import metrics


@xr.register_dataarray_accessor("letkf")
class DataArrayAccessor:
    """Windows and scores of a DataArray, as `da.letkf`. All are lazy on dask arrays."""

    def __init__(self, data: xr.DataArray) -> None:
        self._data = data

    def rolling(
        self, radius: float, dim: str = "site", *, period: float | None = None
    ) -> xr.DataArray:
        """The periodic neighbourhood of each site: what `Window(radius)` keeps on a ring.

        Args:
            radius: Sites at this distance or less are in the window. None is in it twice.
            dim: The dimension that closes on itself.
            period: The ring's length, as in `Ring`.

        Returns:
            The data with a further dimension, `window`.

        Examples:
            >>> field = xr.DataArray([10, 11, 12, 13, 14], dims="site")
            >>> field.letkf.rolling(1).isel(site=0).values.tolist()
            [14, 10, 11]
        """
        from xletkf.core.geometry import Ring, rolling_window

        return rolling_window(self._data, radius, Ring(dim=dim, period=period))

    def rmse(
        self,
        truth: xr.DataArray | float,
        dim: Dims = None,
        *,
        weights: xr.DataArray | None = None,
        skipna: bool = False,
        member_dim: str | None = None,
    ) -> xr.DataArray:
        """The root-mean-square error; of the ensemble mean if there are members.

            RMSE = sqrt(sum(w * (mean - truth)**2) / sum(w))

        Args:
            truth: A number, or an array whose labels equal the estimate's.
            dim: What to average over. By default `site` if there is one, and otherwise every
                dimension but time, `realization` and the settings of a sweep. `[]` is none.
            weights: Of the points, such as the cosine of latitude.
            skipna: Leave out missing points. A point missing in one member is missing.
            member_dim: The ensemble dimension, if it is neither named `member` nor marked with
                the CF standard name `realization`.

        Examples:
            >>> ensemble = xr.DataArray([[0.0, 7.0], [2.0, 7.0]], dims=("member", "site"))
            >>> float(ensemble.letkf.rmse(xr.DataArray([0.0, 0.0], dims="site")))
            5.0
        """
        return metrics.rmse(
            self._data, truth, dim, weights=weights, skipna=skipna, member_dim=member_dim
        )

    def spread(
        self,
        dim: Dims = None,
        *,
        weights: xr.DataArray | None = None,
        skipna: bool = False,
        member_dim: str | None = None,
    ) -> xr.DataArray:
        """The ensemble's own estimate of its RMSE. The arguments are those of `rmse`.

            spread = sqrt(sum(w * variance) / sum(w)),  with k - 1 in the variance of k members

        Examples:
            >>> float(xr.DataArray([1.0, 3.0, 5.0], dims="member").letkf.spread())
            2.0
        """
        return metrics.spread(
            self._data, dim, weights=weights, skipna=skipna, member_dim=member_dim
        )

    def skill(self, reference: Mapping[str, Any] | xr.DataArray | float) -> xr.DataArray:
        """The skill improvement of these errors over a reference error, RMSE_0.

            gamma = (RMSE_0 - RMSE) / RMSE_0

        It is 1 for a perfect estimate, 0 for no gain and minus infinity for a run that blew up.
        Where RMSE_0 is zero or not finite it is NaN.

        Args:
            reference: Labels that select RMSE_0 from these errors, or RMSE_0 itself.

        Examples:
            >>> errors = xr.DataArray([0.5, 3.0, 2.0], {"parameter_radius": [5, 15, 20]})
            >>> errors.letkf.skill(reference={"parameter_radius": 20}).values.tolist()
            [0.75, -0.5, 0.0]
        """
        return metrics.skill(self._data, reference)

    def time_to_divergence(
        self, threshold: float = 3.0, dim: str = "time", *, skipna: bool = False
    ) -> xr.DataArray:
        """The first time at which this error is above `threshold`.

        A run that never diverges gets infinity, so that a mean cannot drop it unnoticed. Take the
        median, or `.clip(max=end).mean(...)` for a lower bound on the mean. If the times are
        dates, the answer is in days since the first.

        Args:
            threshold: The largest error of a healthy run.
            dim: The time dimension.
            skipna: Step over NaN errors. By default they count as diverged, like infinite ones.

        Examples:
            >>> errors = xr.DataArray([[1, 4, 2], [1, 1, 1]], dims=("realization", "time"))
            >>> errors.assign_coords(time=[0.5, 1.0, 1.5]).letkf.time_to_divergence().values
            array([ 1., inf])
        """
        return metrics.time_to_divergence(self._data, threshold, dim, skipna=skipna)


@xr.register_dataset_accessor("letkf")
class DatasetAccessor:
    """The same for each variable of a Dataset, as `ds.letkf`, and a run's last ensemble."""

    def __init__(self, data: xr.Dataset) -> None:
        self._data = data

    def rolling(
        self, radius: float, dim: str = "site", *, period: float | None = None
    ) -> xr.Dataset:
        """The windows of each variable on the ring. The others pass through."""
        on_ring = {name: each for name, each in self._data.items() if dim in each.dims}
        if not on_ring:
            raise ValueError(f"No variable has a dimension {dim!r} to roll along.")
        return self._data.assign(
            {name: each.letkf.rolling(radius, dim, period=period) for name, each in on_ring.items()}
        )

    def rmse(
        self,
        truth: xr.Dataset,
        dim: Dims = None,
        *,
        weights: xr.DataArray | None = None,
        skipna: bool = False,
        member_dim: str | None = None,
    ) -> xr.Dataset:
        """The error of each variable that the truth has too."""
        known = truth.data_vars if isinstance(truth, xr.Dataset) else ()
        names = [name for name in self._data.data_vars if name in known]
        if not names:
            raise ValueError(f"The truth must be a Dataset with any of {list(self._data)}.")
        options: Any = {"skipna": skipna, "member_dim": member_dim}
        return xr.Dataset(
            {
                n: metrics.rmse(
                    self._data[n], truth[n], dim, weights=self._wet(n, weights), **options
                )
                for n in names
            }
        )

    def _wet(self, name: Any, weights: xr.DataArray | None) -> xr.DataArray | None:
        """The weights, with none on the land that a run stored for this variable."""
        mask = self._data.get(mask_name(self._data[name]))
        if mask is None or weights is None:
            return weights if mask is None else mask
        return checked_weights(self._data[name], weights) * mask

    def spread(
        self,
        dim: Dims = None,
        *,
        weights: xr.DataArray | None = None,
        skipna: bool = False,
        member_dim: str | None = None,
    ) -> xr.Dataset:
        """The spread of each variable that has members."""
        member_dim = find_member_dim(self._data, member_dim)
        options: Any = {"skipna": skipna, "member_dim": member_dim}
        members = {name: each for name, each in self._data.items() if member_dim in each.dims}
        return xr.Dataset(
            {
                n: metrics.spread(each, dim, weights=self._wet(n, weights), **options)
                for n, each in members.items()
            }
        )

    def skill(self, reference: Mapping[str, Any] | xr.Dataset) -> xr.Dataset:
        """The skill of each error, against labels that select RMSE_0 or a Dataset of them."""
        if not isinstance(reference, xr.Dataset):
            return xr.Dataset({n: metrics.skill(each, reference) for n, each in self._data.items()})
        for name in set(self._data) - set(reference):
            raise ValueError(f"The reference lacks {name!r}. Select the errors that both have.")
        return xr.Dataset({n: metrics.skill(each, reference[n]) for n, each in self._data.items()})

    def final_ensemble(self) -> Any:
        """The analysis ensemble at the end of the run, as the type that the run started from.

        Examples:
            >>> import xletkf as xl
            >>> run = xl.experiments.spatial(cycles=10).run()
            >>> run.letkf.final_ensemble().forcing.sizes["member"]
            20
        """
        from xletkf.drivers.cycling import final_ensemble

        return final_ensemble(self._data)
