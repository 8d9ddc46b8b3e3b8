"""In format 3, a robust member held what scores its series under the name "judge"."""

from ..plain import Plain


def _robust_member(old: Plain) -> Plain:
    upgraded = dict(old)
    upgraded["detectors"] = upgraded.pop("judge", None)
    return upgraded


UPGRADES = {"robust member": _robust_member}
