"""Writes a STAR*NET project for given settings."""

import math

_KEYS = {
    "distance_m": "distance_std_err",
    "distance_ppm": "edm_ppm",
    **{f"{name}_arcsec": f"{name}_std_err" for name in ("angle", "direction", "azimuth", "zenith")},
    "centring_instrument_m": "instrument_centering_error",
    "centring_target_m": "target_centering_error",
    "centring_vertical_m": "vertical_centering_error",
    "levelling_m_per_root_km": "level_std_err",
}


def project_text(settings, files=()):
    lines = [
        "*STAR*NET 3",
        "# Generated for a test.",
        "[Adjustment]",
        f"adjustment_type {settings['adjustment'].replace('levelling', 'Lev')}",
        f"linear_units {settings.get('units', 'Meters')}",
        f"local_or_grid_adjustment {int(bool(settings.get('grid')))}",
        f"coordinate_system_name {settings.get('grid')}",
        f"coordinate_order {'EN' if settings.get('coordinate_order') == 'east-north' else 'NE'}",
        f"index_of_refraction {settings.get('refraction') or 0.07}",
    ]
    for name, own in settings["instruments"].items():
        lines.append("[Instrument]" if name == "default" else f"instrument_name {name}")
        for key, value in own.items():
            lines.append(f"{_KEYS[key]} {value / math.sqrt(1000) if 'km' in key else value}")
    return "\n".join([*lines, "[DataFileList]", *files, ""])
