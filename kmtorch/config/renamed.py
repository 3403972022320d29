"""Dotted names of release 0.2.0 whose constant or part lives on under another name."""

_RENAMED = {
    "energy.penalties.leash": "energy.penalties.second_moment",
    "judge.caution": "judge.blending",
    "judge.reader": "judge.evidence",
    "judge.rim.light": "judge.rim",
    "judge.rim.light_on_sky": "judge.rim_on_sky",
    "last_pass.data_coupling": "last_pass.data_rho",
    "last_pass.denoiser_coupling": "last_pass.image_rho",
    "last_pass.edge_coupling": "last_pass.edge_rho",
    "last_pass.margins": "last_pass.boundary",
    "latent.coupling": "latent.rho",
    "latent.couplings": "latent.rhos",
    "prepare.stamps": "prepare.lettering",
    "prepare.survey": "prepare.statistics",
    "prepare.survey.glare_darkness": "prepare.statistics.darkness",
    "prepare.survey.glare_share": "prepare.statistics.night_share",
    "restore.balance": "restore.weight",
    "restore.patchwise.across": "restore.patches",
    "schedule.guess_zoom": "schedule.selection_zoom",
    "schedule.starts.count": "schedule.starts",
    "search.rivals": "search.candidates",
    "search.streaks": "search.candidates.streak",
    "varying.cutting": "varying.grid",
}


def current_name(name: str) -> str:
    matches = (old for old in _RENAMED if f"{name}.".startswith(f"{old}."))
    old = max(matches, key=len, default=None)
    return name if old is None else _RENAMED[old] + name.removeprefix(old)
