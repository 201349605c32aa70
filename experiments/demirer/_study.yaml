caveat: The paper has no Monte Carlo; the design is ours.
design: {_target_: lumpy_investment, variant: informative}
estimators:
  imperfect_proxy: {_target_: imperfect_proxy}
  # The second stage has two nearly tied minima here, so the lowest would be a coin toss.
  olley_pakes: {_target_: op, first_stage_degree: 3, selection: largest_state}
replications: 1000
