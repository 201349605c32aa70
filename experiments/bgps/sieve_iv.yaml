description: Sieve IV on an S-shaped production function, beside matched TSLS
design: {_target_: curved_inputs}
estimators:
  matched_sieve_iv: matched_sieve_iv
  matched_tsls: matched_tsls
scorer: {_target_: accuracy, quantities: [f_x1]}
replications: 300
sweep:
  markets: [100, 300, 900]
table:
  measures: [bias, rmse, coverage, mean_score]
  select: {parameter: [alpha_1, alpha_2], score: [rmse]}
