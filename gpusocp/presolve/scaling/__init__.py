"""Scaling a problem: Ruiz equilibration, geometric scaling, cone automorphisms and whitening."""
