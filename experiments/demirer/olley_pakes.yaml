description: Olley-Pakes under a perfect and an imperfect proxy, by its selection rule and interval
caveat: The paper has no Monte Carlo; the design is ours.
design: {_target_: lumpy_investment}
estimators:
  largest_state: {_target_: op, first_stage_degree: 3, selection: largest_state}
  default: {_target_: op, first_stage_degree: 3}
  wald_interval: {_target_: op, first_stage_degree: 3, interval: wald}
sweep:
  variant: [perfect, informative]
table:
  measures: [mean, sd, coverage]
