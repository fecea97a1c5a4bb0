"""Every Python process of the rehearsal runs this first, because its folder is the PYTHONPATH."""

import sys
import time

import loopback_guard

sys.addaudithook(loopback_guard.audit)

# SAM sleeps for up to 30 s between polls of a stack, and only some of those waits have a setting.
if loopback_guard.program() == "sam":
    sleep = time.sleep
    time.sleep = lambda seconds: sleep(min(seconds, 1))
