"""Observations that are judged together, such as the three components of a GNSS vector."""

import copy
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jadjust.arrays import Values, array_module
from jadjust.engine.problem.definition import MOST_COMPONENTS, Problem, vector_table
from jadjust.engine.problem.plan import Plan
from jadjust.errors import InputError


class Vectors(NamedTuple):
    """In the engine's order of the n observations. A lone one is a vector of one component."""

    rows: Values  # (vectors, 3), with n where there is no such component
    owners: Values  # (n,): the vector of each observation
    # For each size of correlated block, (m, b): where in its block each row's next component is.
    following: tuple[Values, ...]

    @classmethod
    def of(cls, table: np.ndarray, plan: Plan, count: int) -> "Vectors":
        """`table` is in the user's order, and each of its vectors lies within one block."""
        place = np.arange(count) if plan.place is None else np.asarray(plan.place)
        lone = np.setdiff1d(np.arange(count), table)[:, None]
        lone = np.pad(lone, ((0, 0), (0, MOST_COMPONENTS - 1)), constant_values=-1)
        rows = np.append(place, count)[np.concatenate([table, lone])].astype(np.int32)
        owners, successors = np.zeros((2, count + 1), np.int32)
        owners[rows] = np.arange(len(rows))[:, None]
        turned = np.roll(rows, -1, axis=1)
        successors[rows] = np.where(turned < count, turned, rows[:, :1])
        following = []
        for block in plan.correlated:
            own, position = np.asarray(block.rows), np.zeros(count, np.int32)
            position[own] = np.arange(own.shape[1])[None]
            following.append(position[successors[own]])
        return cls(rows, owners[:count], tuple(following))


def vectors_in(problem: Problem, purpose: str) -> np.ndarray:
    """The rows of each vector, (m, 3), with -1 where it has no such component."""
    structure = problem.structure
    table, shape = structure.vectors, structure.shape
    if table is None and len(shape) > 1 and 1 < shape[-1] <= MOST_COMPONENTS:
        table = vector_table(np.arange(math.prod(shape)).reshape(-1, shape[-1]), math.prod(shape))
    elif table is None:
        small = [r for rows in structure.correlated for r in rows if len(r) <= MOST_COMPONENTS]
        table = vector_table(small, math.prod(shape))
    if not len(table):
        raise InputError(
            f"{purpose} needs vectors, but there are none. A network has them where it has "
            "coordinate differences or observed coordinates; give a Problem `vectors=`"
        )
    return table


def with_vectors_in_blocks(problem: Problem, table: np.ndarray) -> Problem:
    """The same problem, in which components that are uncorrelated count as correlated by 0.

    Only within a block does the engine know the covariance of two residuals.
    """
    count, old = problem.observed.size, problem.structure.correlated
    blocks = _connected(count, [*old, np.where(table < 0, table[:, :1], table)])
    if [rows.shape for rows in blocks] == sorted((rows.shape for rows in old), key=lambda s: s[1]):
        return problem
    # Each correlation is looked up in one list: 0, 1, and then those of the old blocks.
    xp = array_module(problem.correlations)
    values = xp.concatenate([np.array([0.0, 1.0]), *(c.ravel() for c in problem.correlations)])
    owner, position, first = np.arange(count), *np.zeros((2, count), int)
    first[:], used = 1, 2
    for rows in old:
        owner[rows], position[rows] = rows[:, :1], np.arange(rows.shape[1])[None]
        first[rows] = used + rows.shape[1] * np.arange(rows.size).reshape(rows.shape)
        used += rows.size * rows.shape[1]

    def correlations(rows: np.ndarray) -> Values:
        down, across = rows[:, :, None], rows[:, None]
        return values[np.where(owner[down] == owner[across], first[down] + position[across], 0)]

    new = copy.copy(problem)
    new.structure = replace(problem.structure, correlated=tuple(blocks))
    new.correlations = tuple(map(correlations, blocks))
    return new


def _connected(count: int, tables: list[np.ndarray]) -> list[np.ndarray]:
    """The sets of rows that the tables' lines link, as one (m, b) table for each size above 1."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    heads = np.concatenate([rows[:, 0].repeat(rows.shape[1]) for rows in tables])
    links = np.ones(len(heads)), (heads, np.concatenate([rows.ravel() for rows in tables]))
    labels = connected_components(coo_array(links, shape=(count, count)), directed=False)[1]
    order = np.argsort(labels, kind="stable")
    sizes = np.bincount(labels)[labels[order]]
    return [order[sizes == size].reshape(-1, size) for size in np.unique(sizes[sizes > 1])]
