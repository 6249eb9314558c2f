"""What a user would write instead of `popl sweep`: python cvxpy_sweep.py PORT_FILE OUT.csv"""

import itertools
import sys
from pathlib import Path
from statistics import NormalDist

import cvxpy as cp
import numpy as np

numbers = np.array(Path(sys.argv[1]).read_text().split(), dtype=float)
n = int(numbers[0])
mean, sigma = numbers[1 : 1 + 2 * n].reshape(n, 2).T
i, j, rho = numbers[1 + 2 * n :].reshape(-1, 3).T
i, j = i.astype(int) - 1, j.astype(int) - 1
correlation = np.zeros((n, n))
correlation[i, j] = correlation[j, i] = rho
factor = np.linalg.cholesky(correlation * np.outer(sigma, sigma)).T

x, k, rate, limit = (
    cp.Variable(n, nonneg=True),
    cp.Parameter(nonneg=True),
    cp.Parameter(),
    cp.Parameter(),
)
gamma = mean @ x - rate * (cp.sum(x) - 1) - k * cp.norm(factor @ x)
problem = cp.Problem(cp.Maximize(gamma), [cp.sum(x) >= 1, cp.sum(x) <= 1 + limit])
rows = []
for point in itertools.product(
    np.linspace(0.01, 0.49, 10), np.linspace(0, 0.003, 10), np.linspace(0, 3, 10)
):
    k.value, rate.value, limit.value = -NormalDist().inv_cdf(point[0]), *point[1:]
    rows.append([*point, problem.solve(solver=cp.CLARABEL)])
np.savetxt(sys.argv[2], rows, delimiter=",", header="alpha,rate,limit,gamma", comments="")
