"""Prices and schedules over IEC 61850 MMS, as docs/wire-profile.md describes."""

from ems.link.mms.client import MmsControllers
from ems.link.mms.profile import Commitment
from ems.link.mms.scd import device_icd, hosted_devices, site_scd
from ems.link.mms.server import ControllerServer

__all__ = ["Commitment", "ControllerServer", "MmsControllers", "device_icd", "hosted_devices", "site_scd"]
