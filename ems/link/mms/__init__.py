"""Prices and schedules over IEC 61850 MMS, as docs/wire-profile.md describes."""

from ems.link.commitment import Commitment
from ems.link.mms.client import MmsControllers
from ems.link.mms.profile import Reading
from ems.link.mms.scd import device_icd, hosted_devices, site_scd
from ems.link.mms.server import ControllerServer
from ems.link.mms.site_link import SiteLink, Survey

__all__ = [
    "Commitment",
    "ControllerServer",
    "MmsControllers",
    "Reading",
    "SiteLink",
    "Survey",
    "device_icd",
    "hosted_devices",
    "site_scd",
]
