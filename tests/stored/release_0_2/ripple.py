"""The slow theory of the stored runs. It kills its process at the call that DIE_AT names."""

import itertools
import os
import signal

import numpy as np
from cobaya.theory import Theory

CALLS = itertools.count()


def curve(size, angle):
    return size * np.sin(np.linspace(0, 5, 6) + angle)


class Ripple(Theory):
    params, speed = dict.fromkeys(["size", "angle"]), 1

    def calculate(self, state, want_derived=True, **params):
        if str(next(CALLS)) == os.environ.get("DIE_AT"):
            os.kill(os.getpid(), signal.SIGKILL)
        state["points"] = curve(**params)

    def get_points(self):
        return self.current_state["points"]
