description: Olley-Pakes under a perfect and an imperfect proxy, by its selection rule
caveat: The paper has no Monte Carlo; the design is ours.
design: {_target_: lumpy_investment}
estimators:
  largest_state: {_target_: op, first_stage_degree: 3, selection: largest_state}
  lowest_criterion: {_target_: op, first_stage_degree: 3}
sweep:
  variant: [perfect, informative]
table:
  measures: [mean, sd, coverage]
