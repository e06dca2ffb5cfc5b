"""DART, IODA, Argo and CF's discrete sampling geometries."""

import warnings

import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xletkf as xl

NAN = np.nan
TYPES = {5: "RADIOSONDE_TEMPERATURE", 15: "FLOAT_SALINITY", 4: "GPSRO_REFRACTIVITY"}


def record(value=280.0, place="loc3d\n 0.5 -0.25 85000.0 2", kind=5, flag=0, extra="", day=154256):
    definition = f"obdef\n{place}\nkind\n {kind}\n{extra} 3600 {day}\n 0.25\n"
    return f" {value!r}\n {flag}\n -1 -1 -1\n{definition}"


def sequence(*records):
    types = "".join(f"  {code} {name}  \n" for code, name in TYPES.items())
    count = len(records)
    return (
        f" obs_sequence\nobs_type_definitions\n {len(TYPES)}\n{types} num_copies: 1 num_qc: 1\n"
        f" num_obs: {count} max_num_obs: {count}\nNCEP BUFR observation\nData QC\n"
        f" first: 1 last: {count}\n"
    ) + "".join(f" OBS {i}\n{each}" for i, each in enumerate(records, 1))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "observed"
        if isinstance(content, str):
            path.write_text(content)
        elif isinstance(content, dict):
            for i, (group, data) in enumerate(content.items()):
                data.to_netcdf(path, mode="a" if i else "w", group=group or None)
        else:
            content.to_netcdf(path)
        return xl.read_observations(path, **options)

    return read


MIXED = sequence(
    record(),
    record(281.0, "loc3d\n 0.5 -0.25 1.5D+03\n 3", 4, extra="gpsroref 1\n 1.0 2.0\n GPSREF\n"),
    record(0.035, "loc3d\n 0.5 -0.25 200.0 3", 15),
    record(283.0, "loc3d\n 0.5 -0.25 12.0 -1"),
    record(284.0, "loc3d\n 0.5 -0.25 7.0 1"),
    record(285.0, "loc3d\n 0.5 -0.25 -888888.0 -2"),
    record(286.0, flag=4),
    record(-888888.0),
)


def test_dart_has_a_coordinate_for_each_kind_of_vertical(read):
    obs = read(MIXED)
    verticals = {
        "pressure": 85000,
        "height": 1500,
        "depth": 200,
        "surface_elevation": 12,
        "level": 7,
    }
    for i, (name, position) in enumerate(verticals.items()):
        np.testing.assert_array_equal(obs[name], np.where(np.arange(6) == i, position, NAN))
    assert (obs.dropped_quality, obs.dropped_missing) == (1, 1)
    assert obs.time[0] == np.datetime64("2023-05-05T01:00")
    assert obs.latitude[0] == np.degrees(-0.25)
    assert set(obs.error_variance.values) == {0.25}


def test_dart_types_and_flags_can_be_chosen(read):
    for options in (
        {"variable": {"float_salinity": "s"}},
        {"value": "FLOAT_SALINITY", "variable": "s"},
    ):
        obs = read(MIXED, error_std=2, **options)
        assert (obs.value.item(), obs["variable"].item(), obs.dropped_other) == (0.035, "s", 7)
        assert (obs.error_variance.item(), "pressure" in obs.coords) == (4, False)
    assert read(MIXED, quality="all").sizes["obs"] == 7
    assert read(MIXED, quality=[4]).value.item() == 286
    assert read(MIXED, units={"FLOAT_SALINITY": "kg/kg"}).units.values[2] == "kg/kg"
    with pytest.raises(ValueError, match="Did you mean 'FLOAT_SALINITY'"):
        read(MIXED, value="FLOAT_SALT")


@pytest.mark.parametrize(
    ("place", "expected"),
    [
        ("loc1d\n 0.25", {"location": 0.25, "time": 2 + 1 / 24}),
        ("loc2D\n 0.25 0.5", {"x": 0.25, "y": 0.5}),
        ("loc3Dxyz\n 1 2 3", {"x": 1, "y": 2, "z": 3}),
        ("loc2s\n 0 1.570796326794897", {"longitude": 0, "latitude": 90}),
    ],
)
def test_dart_locations_and_identity_observations(read, place, expected):
    obs = read(sequence(record(place=place, kind=-3, day=2)))
    assert {name: obs[name].item() for name in expected} == expected
    assert (obs["variable"].item(), obs.state_index.item()) == ("IDENTITY", 3)


@settings(max_examples=25)
@given(st.lists(st.floats(-1e5, 1e5), min_size=1, max_size=4), st.data())
def test_a_sequence_is_read_exactly_and_damage_gets_one_line(tmp_path_factory, values, data):
    path = tmp_path_factory.getbasetemp() / "obs_seq.out"
    text = sequence(*map(record, values))
    path.write_text(text)
    assert xl.read_observations(path, duplicates="keep", missing="").value.values.tolist() == values
    lines = text.splitlines(keepends=True)
    at = data.draw(st.integers(1, len(lines) - 1))
    for damaged in (lines[:at], lines[:at] + lines[at + 1 :]):
        path.write_text("".join(damaged))
        with pytest.raises(ValueError, match=r"\A.*DART sequence.*\Z"):
            xl.read_observations(path)


def test_a_binary_sequence_is_named(tmp_path):
    (tmp_path / "obs_seq").write_bytes(b"\x0c\0\0\0obs_sequence\x0c\0\0\0")
    with pytest.raises(ValueError, match="obs_sequence_tool"):
        xl.read_observations(tmp_path / "obs_seq")


def ioda(dim="Location", **described):
    def group(**columns):
        return xr.Dataset({name: (dim, *cells) for name, cells in columns.items()})

    places = {"latitude": ([1.0, 2, 3, 4],), "longitude": ([5.0, 6, 7, 8],)}
    return {
        "": xr.Dataset(coords={dim: [0, 0, 0, 0]}),
        "MetaData": group(**places, **described),
        "ObsValue": group(t=([280.0, 281, NAN, 283], {"units": "K"}), u=([1.0, 2, 3, 4],)),
        "ObsError": group(t=([1.0, 2, 3, 4],), u=([5.0, 5, 5, 5],)),
        "PreQC": group(t=([0, 3, 0, 4],)),
        "EffectiveQC": group(u=([0, 1, 0, 12],)),
    }


def first_version(groups):
    flat = {f"{name}@{path}": each for path, g in groups.items() for name, each in g.items()}
    return xr.Dataset(flat, attrs={"date_time": 2020010100})


PRESSURES = ([9e4, 8e4, 7e4, 6e4],)
SECONDS = (np.full(4, 1577840400), {"units": "seconds since 1970-01-01T00:00:00Z"})


@pytest.mark.parametrize(
    "content",
    [
        ioda(dateTime=SECONDS, pressure=PRESSURES),
        ioda("nlocs", datetime=(["2020-01-01T01:00:00Z"] * 4,), air_pressure=PRESSURES),
        first_version(ioda("nlocs", time=([1.0] * 4,), air_pressure=PRESSURES)),
    ],
)
def test_each_version_of_ioda(read, content):
    obs = read(content)
    assert obs.value.values.tolist() == [280, 281, 1, 3]
    assert obs["variable"].values.tolist() == ["t", "t", "u", "u"]
    assert obs.error_variance.values.tolist() == [1, 4, 25, 25]
    assert (obs.pressure.values.tolist(), obs.pressure.attrs["units"]) == (
        [9e4, 8e4, 9e4, 7e4],
        "Pa",
    )
    assert (obs.time == np.datetime64("2020-01-01T01")).all()
    assert (obs.dropped_quality, obs.dropped_missing) == (3, 1)
    assert read(content, variable={"t": "T"}, quality="all").value.values.tolist() == [
        280,
        281,
        283,
    ]


def test_ioda_channels_and_rows_without_an_error(read):
    cells = ("Location", "Channel")
    groups = {
        "": xr.Dataset(coords={"Location": [0, 1], "Channel": [7, 9]}),
        "MetaData": xr.Dataset(
            {name: ("Location", [1.0, 2]) for name in ("latitude", "longitude")}
        ),
        "ObsValue": xr.Dataset({"tb": (cells, [[1.0, 2], [3, 4]])}),
        "ObsError": xr.Dataset({"tb": (cells, [[1.0, NAN], [1, 1]])}),
    }
    with pytest.warns(xl.XletkfWarning, match="1 of 4 observations have no error"):
        obs = read(groups)
    assert (obs.channel.values.tolist(), obs.latitude.values.tolist()) == ([7, 7, 9], [1, 2, 2])
    assert (obs.dropped_no_error, obs.dropped_missing) == (1, 0)
    assert read(groups, error_std=1).sizes["obs"] == 4


def argo(path):
    """A delayed and a real-time profile, and one whose position is bad."""
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("N_PROF", 3)
        file.createDimension("N_LEVELS", 3)

        def add(name, rows, **attrs):
            text = isinstance(rows[0], str)
            cells = (
                np.array([list(row) for row in rows], "S1").squeeze() if text else np.array(rows)
            )
            dims, fill = ("N_PROF", "N_LEVELS")[: cells.ndim], b" " if text else 99999.0
            file.createVariable(name, cells.dtype, dims, fill_value=fill).setncatts(attrs)
            file[name][:] = cells if text else np.ma.masked_invalid(cells)

        add("JULD", [1.0, 2.0, 3.0], units="days since 1950-01-01 00:00:00 UTC")
        add("JULD_LOCATION", [1.5, 2.5, 3.5], units="days since 1950-01-01 00:00:00 UTC")
        add("LATITUDE", [10.0, 60.0, 0.0])
        add("LONGITUDE", [1.0, 2.0, 0.0])
        add("DATA_MODE", "DRR")
        add("POSITION_QC", "184")
        add("PRES", [[5.0, 100, 2000], [6, 50, NAN], [7, NAN, NAN]], units="decibar")
        add("PRES_ADJUSTED", [[4.0, 99, 1999], *[[NAN] * 3] * 2], units="decibar")
        add("TEMP", [[20.0, 10, 3], [8, 7, 6], [1, NAN, NAN]], units="degree_Celsius")
        add("TEMP_QC", ["111", "141", "1  "])
        add("TEMP_ADJUSTED", [[20.5, 10.5, 3.5], *[[NAN] * 3] * 2])
        add("TEMP_ADJUSTED_QC", ["132", "   ", "   "])
        add("TEMP_ADJUSTED_ERROR", [[0.5] * 3, *[[NAN] * 3] * 2])
    return path


def test_argo_takes_each_profile_in_its_mode(tmp_path):
    path = argo(tmp_path / "prof.nc")
    obs = xl.read_observations(path, error_std=1)
    assert (obs.value.values.tolist(), obs.value.units) == ([20.5, 3.5, 8], "degree_Celsius")
    assert obs.pressure.values.tolist() == [4, 1999, 6]
    assert obs.time.dt.day.values.tolist() == [2, 2, 3]
    assert obs.dropped_quality == 3
    raw = xl.read_observations(path, error_std=1, value="TEMP_RAW")
    assert raw.value.values.tolist() == [20, 10, 3, 8]
    with pytest.warns(xl.XletkfWarning, match="1 of 3 observations have no error"):
        assert xl.read_observations(path).error_variance.values.tolist() == [0.25, 0.25]
    gsw = pytest.importorskip("gsw")
    np.testing.assert_allclose(obs.depth, -gsw.z_from_p(obs.pressure, obs.latitude), atol=0.05)


def test_a_biogeochemical_float_has_a_mode_for_each_parameter(tmp_path):
    with netCDF4.Dataset(path := argo(tmp_path / "Sprof.nc"), "r+") as file:
        file.createDimension("N_PARAM", 2)
        file.createDimension("STRING4", 4)
        listed = file.createVariable("STATION_PARAMETERS", "S1", ("N_PROF", "N_PARAM", "STRING4"))
        listed[:] = np.array([[list("PRES"), list("TEMP")]] * 3, "S1")
        modes = file.createVariable("PARAMETER_DATA_MODE", "S1", ("N_PROF", "N_PARAM"))
        modes[:] = np.array([list("DR"), list("RR"), list("RR")], "S1")
    obs = xl.read_observations(path, error_std=1)
    assert obs.value.values.tolist() == [20, 10, 3, 8]
    assert obs.pressure.values.tolist() == [4, 99, 1999, 6]


@settings(max_examples=15)
@given(st.lists(st.lists(st.integers(0, 3), max_size=3), min_size=1, max_size=3), st.booleans())
def test_ragged_profiles_at_stations(tmp_path_factory, counts, indexed):
    profiles = [(station, n) for station, own in enumerate(counts) for n in [1, *own]][::-1]
    samples = [(s, p, k) for p, (s, n) in enumerate(profiles) for k in range(n)]
    samples = samples[::-1] if indexed else samples
    station, profile, level = np.array(samples).T
    link = ("obs", profile, {"instance_dimension": "profile"})
    sizes = ("profile", [n for _, n in profiles], {"sample_dimension": "obs"})
    data = xr.Dataset(
        {
            "t": ("obs", np.arange(len(samples)) + 0.5),
            "link": link if indexed else sizes,
            "owner": ("profile", [s for s, _ in profiles], {"instance_dimension": "station"}),
            "y0": ("station", np.arange(len(counts)) + 50.0, {"units": "degrees_north"}),
            "bottom": ("station", np.zeros(len(counts))),
            "start": ("profile", np.arange(len(profiles)), {"units": "days since 2000-01-01"}),
            "z": ("obs", 10.0 * level, {"units": "m", "positive": "down"}),
        }
    )
    data.to_netcdf(path := tmp_path_factory.getbasetemp() / "ragged.nc")
    obs = xl.read_observations(path, error_std=1).sortby("value")
    np.testing.assert_array_equal(obs.latitude, station + 50)
    np.testing.assert_array_equal(obs.time.dt.dayofyear, profile + 1)
    np.testing.assert_array_equal(obs.depth, 10 * level)


@pytest.mark.parametrize(
    ("link", "cause"),
    [
        (("station", [2, 2], {"sample_dimension": "obs"}), "counts 4 samples"),
        (("obs", [1, 2, 2], {"instance_dimension": "station"}), "from zero"),
        (("obs", [0, 0, 0], {"instance_dimension": "obs"}), "cannot own"),
    ],
)
def test_ragged_arrays_that_do_not_add_up(read, link, cause):
    data = xr.Dataset({"t": ("obs", [1.0, 2, 3]), "lat": ("station", [1.0, 2]), "link": link})
    with pytest.raises(ValueError, match=cause):
        read(data, error_std=1)


def mooring(**flag_attrs):
    cells = ("TIME", "DEPTH")
    return xr.Dataset(
        {
            "TEMP": (cells, [[1.0, 2], [3, 4]], {"ancillary_variables": "TEMP_QC sigma"}),
            "TEMP_QC": (cells, np.array([[1, 4], [2, 1]], "i1"), flag_attrs),
            "sigma": ("DEPTH", [0.5, 2], {"standard_name": "sea_water_temperature standard_error"}),
            "DEPH": (cells, [[5.0, 50], [6, 51]], {"units": "m", "positive": "down"}),
        },
        {
            "TIME": ("TIME", [0, 1], {"units": "days since 1950-01-01"}),
            "LATITUDE": [60.0, 61.0],
            "LONGITUDE": [3.0],
        },
    )


@pytest.mark.parametrize(
    "flags",
    [
        {"flag_values": [1, 2, 4], "flag_meanings": "good_data probably_good_data bad_data"},
        {"flag_masks": [1, 2, 4], "flag_meanings": "day not_bad spike_test_failed"},
    ],
)
def test_cf_flags_errors_and_positions_on_dimensions_of_their_own(read, flags):
    obs = read(mooring(**flags))
    assert obs.value.values.tolist() == [1, 3, 4]
    assert obs.error_variance.values.tolist() == [0.25, 0.25, 4]
    assert obs.depth.values.tolist() == [5, 6, 51]
    assert (obs.latitude.values.tolist(), set(obs.longitude.values)) == ([60, 61, 61], {3})
    assert obs.dropped_quality == 1


def test_flags_without_meanings_are_named(read):
    with pytest.warns(xl.XletkfWarning, match="'TEMP_QC' does not say"):
        assert read(mooring()).sizes["obs"] == 4
    assert read(mooring(), quality=[1]).value.values.tolist() == [1, 4]


def test_a_code_that_a_flag_rejects_needs_no_mention(read):
    data = mooring(flag_values=[1, 2, 4], flag_meanings="good good missing")
    data["TEMP"][0, 1] = -999
    assert read(data).dropped_quality == 1


def test_a_missing_time_of_a_model_calendar_is_not_its_origin(read):
    days = {"units": "Days since 2000-01-01", "calendar": "noleap"}
    data = xr.Dataset({"t": ("n", [1.0, 2]), "when": ("n", [NAN, 59], days)})
    with pytest.warns(xl.XletkfWarning, match="1 observations have no time"):
        assert str(read(data, error_std=1).time.item()) == "2000-03-01 00:00:00"


def test_one_of_several_times(read):
    days = {"units": "days since 2000-01-01"}
    data = xr.Dataset({"t": ("n", [1.0]), "sent": ("n", [1], days), "taken": ("n", [0], days)})
    with pytest.warns(xl.XletkfWarning, match="'sent', 'taken'"):
        read(data, error_std=1)
    assert read(data, error_std=1, time="taken").time == np.datetime64("2000-01-01")
    data["sent"].attrs["standard_name"] = "time"
    assert read(data, error_std=1).time == np.datetime64("2000-01-02")


def test_cells_that_were_never_written_are_missing(tmp_path):
    with netCDF4.Dataset(tmp_path / "packed.nc", "w") as file:
        file.createDimension("x", 3)
        file.createVariable("t", "i2", "x").setncatts({"scale_factor": 0.5, "add_offset": 280.0})
        file["t"][:2] = [281, 282]
    obs = xl.read_observations(tmp_path / "packed.nc", error_std=1)
    assert (obs.value.values.tolist(), obs.dropped_missing) == ([281, 282], 1)


@pytest.mark.parametrize(
    ("name", "group", "variable", "pressure", "count"),
    [
        ("sfc_tv_obs_2018041500.nc4", "PreQC", "virtual_temperature", "MetaData/air_pressure", 39),
        (
            "gdas.t12z.adpupa_bufr.tm00.nc",
            "QualityMarker",
            "airTemperature",
            "ObsValue/pressure",
            158,
        ),
    ],
)
def test_ioda_files_of_jcsda(reference, name, group, variable, pressure, count):
    path = reference / "observations" / name
    obs = xl.read_observations(path, value=variable, error_std=1, duplicates="keep")
    with netCDF4.Dataset(path) as file:
        values, flags = (file[f"{each}/{variable}"][:].ravel() for each in ("ObsValue", group))
        kept = ~np.ma.getmaskarray(values) & (flags.filled(0) <= 3)
        np.testing.assert_array_equal(obs.value, values[kept])
        np.testing.assert_array_equal(obs.pressure, file[pressure][kept].astype(float).filled(NAN))
        for axis in ("latitude", "longitude"):
            np.testing.assert_array_equal(obs[axis], file["MetaData"][axis][kept])
        if "dateTime" in file["MetaData"].variables:
            times = file["MetaData/dateTime"][:].astype("datetime64[s]")
        else:
            times = np.array([each[:-1] for each in file["MetaData/datetime"][:]], "datetime64[s]")
    np.testing.assert_array_equal(obs.time, times[kept])
    assert obs.sizes["obs"] + obs.dropped_missing + obs.dropped_quality == count


def test_a_profile_of_the_argo_programme(reference):
    path = reference / "observations" / "D5900446_012.nc"
    obs = xl.read_observations(path)
    with netCDF4.Dataset(path) as file:
        for name in ("TEMP", "PSAL"):
            own = obs.isel(obs=obs["variable"].values == name)
            np.testing.assert_array_equal(own.value, file[f"{name}_ADJUSTED"][0])
            np.testing.assert_allclose(own.error_variance**0.5, file[f"{name}_ADJUSTED_ERROR"][0])
            np.testing.assert_array_equal(own.pressure, file["PRES_ADJUSTED"][0])
    assert (obs.sizes["obs"], obs.latitude[0], obs.longitude[0]) == (112, -40.177, -160.839)
    assert (obs.time.dt.floor("s") == np.datetime64("2004-08-13T17:05:15")).all()


@pytest.mark.parametrize("name", ["obs_seq.out.GSI.small", "obs_seq.final.ascii.small"])
def test_sequences_agree_with_pydartdiags(reference, name):
    peer = pytest.importorskip("pydartdiags.obs_sequence.obs_sequence")
    path = reference / "observations" / name
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = peer.ObsSequence(str(path)).df
    obs = xl.read_observations(path, quality="all")
    columns = {"value": "observation", "error_variance": "obs_err_var", "pressure": "vertical"}
    columns |= {
        "variable": "type",
        "time": "time",
        "latitude": "latitude",
        "longitude": "longitude",
    }
    for ours, column in columns.items():
        np.testing.assert_array_equal(obs[ours], theirs[column].to_numpy())


def test_sequences_of_ncar(reference):
    obs = xl.read_observations(reference / "observations" / "obs_seq.final.ascii.small")
    assert (obs.sizes["obs"], obs.dropped_quality) == (9, 1)
    assert obs.frame.values[:3].tolist() == ["", "earth", "earth"]
    first = obs.isel(obs=0)
    assert (first.value, first.pressure, first["variable"]) == (230.16, 23950, "ACARS_TEMPERATURE")
    assert first.time == np.datetime64("2019-12-01T21:00:03")
    np.testing.assert_allclose([first.latitude, first.longitude], [40.01, 274.46])


def test_a_satellites_pixels_have_their_own_times(tmp_path):
    dims, noon = ("time", "lat", "lon"), np.datetime64("2020-01-01T12:00", "s")
    seconds = (dims, np.array([[[0, 600], [-3600, 30]]], "i4"), {"units": "second"})
    fields = {
        "sea_surface_temperature": (dims, [[[280.0, np.nan], [281, 282]]]),
        "sst_dtime": seconds,
    }
    xr.Dataset(fields, {"time": [noon], "lat": [1.0, 2], "lon": [3.0, 4]}).to_netcdf(
        tmp_path / "l3.nc"
    )
    obs = xl.read_observations(tmp_path / "l3.nc", value="sea_surface_temperature", error_std=1)
    np.testing.assert_array_equal(obs.time, noon + np.array([0, 600, -3600, 30]))
