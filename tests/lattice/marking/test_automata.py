import functools
import itertools
import math
import random

import pytest

from asrstruct.lattice import AutomatonSemiring, MarkingBudgetExceeded


def build(semiring, costs):
    total = semiring.zero
    for labels, cost in costs.items():
        path = functools.reduce(semiring.times, map(semiring.lift, labels), semiring.lift(0, cost))
        total = semiring.plus(total, path)
    return total


def listed(semiring, automaton):
    costs = {(): semiring.final(automaton)} if semiring.final(automaton) < math.inf else {}
    for label, rest in semiring.arcs(automaton):
        costs |= {(label, *labels): cost for labels, cost in listed(semiring, rest).items()}
    return costs


def random_costs(rng):
    lengths = rng.choices(range(4), k=rng.randint(0, 6))
    return {tuple(rng.choices([1, 2], k=length)): rng.randint(0, 4) for length in lengths}


def least(pairs):
    return dict(sorted(pairs, key=lambda pair: -pair[1]))


def test_the_laws_hold_as_equalities():
    semiring, rng = AutomatonSemiring(), random.Random(0)
    plus, times, zero, one = semiring.plus, semiring.times, semiring.zero, semiring.one
    for _ in range(300):
        a, b, c = (build(semiring, random_costs(rng)) for _ in range(3))
        assert plus(a, b) == plus(b, a)
        assert plus(plus(a, b), c) == plus(a, plus(b, c))
        assert times(times(a, b), c) == times(a, times(b, c))
        assert times(a, plus(b, c)) == plus(times(a, b), times(a, c))
        assert times(plus(a, b), c) == plus(times(a, c), times(b, c))
        assert plus(a, a) == plus(a, zero) == times(a, one) == times(one, a) == a
        assert times(a, zero) == times(zero, a) == zero


def test_union_and_concatenation_agree_with_enumeration():
    semiring, rng = AutomatonSemiring(), random.Random(1)
    for _ in range(300):
        left, right = random_costs(rng), random_costs(rng)
        a, b = build(semiring, left), build(semiring, right)
        assert listed(semiring, semiring.plus(a, b)) == least([*left.items(), *right.items()])
        pairs = itertools.product(left.items(), right.items())
        joined = least((first + second, x + y) for (first, x), (second, y) in pairs)
        assert listed(semiring, semiring.times(a, b)) == joined
        assert semiring.choice(semiring.final(a), dict(semiring.arcs(a))) == a


def test_deep_automata_with_very_many_paths():
    semiring = AutomatonSemiring(budget=50_000_000)
    either = semiring.plus(semiring.lift(1), semiring.lift(2, 1))

    def after_3000_choices(automaton):
        for _ in range(3000):
            automaton = semiring.times(either, automaton)
        return automaton

    three, four = semiring.lift(3), semiring.lift(4)
    assert semiring.times(after_3000_choices(semiring.one), three) == after_3000_choices(three)
    union = semiring.plus(after_3000_choices(three), after_3000_choices(four))
    assert union == after_3000_choices(semiring.plus(three, four))


def test_the_store_has_a_budget():
    with pytest.raises(MarkingBudgetExceeded):
        build(AutomatonSemiring(budget=10_000), {tuple(range(1, 50)): 0})
