"""Checks that this machine's device computes what the CPU does, with a report for a bug report."""

from zo_precond.device_check.command import check_device

__all__ = ["check_device"]
