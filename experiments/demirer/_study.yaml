caveat: The paper has no Monte Carlo; the design is ours.
design: {_target_: lumpy_investment, variant: informative}
estimators:
  imperfect_proxy: {_target_: imperfect_proxy}
  olley_pakes: {_target_: op, first_stage_degree: 3}
replications: 1000
