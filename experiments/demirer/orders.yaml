description: Size and power of the dominance, likelihood-ratio and Markov inequalities
caveat: The paper has no Monte Carlo; the design is ours.
design: {_target_: lumpy_investment}
estimators:
  dominance: &order
    _target_: imperfect_proxy
    moments: [dominance]
    cutoffs: 4
    grid: {beta_k: [0.6], beta_l: [0.6]}
  likelihood_ratio: {<<: *order, moments: [likelihood_ratio]}
  markov: {<<: *order, moments: [markov]}
sweep:
  variant: [binding, informative]
table:
  measures: [coverage, rejection_surface]
  select: {parameter: [theta]}
