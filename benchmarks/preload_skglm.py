"""skglm keeps no compiled code on disk, so it is compiled once, in the process from which all cases are forked."""

import warnings

import numpy as np
import scipy.sparse as sp
from skglm import Lasso
from skglm.experimental import SqrtLasso

_X = np.asfortranarray(np.random.default_rng(0).standard_normal((20, 30)))
with warnings.catch_warnings(action="ignore"):
    for _model in (Lasso(0.1, fit_intercept=False), SqrtLasso(1.0, fit_intercept=False)):
        for _design in (_X, sp.csc_matrix(_X)):
            _model.fit(_design, _X[:, :10].sum(axis=1))
