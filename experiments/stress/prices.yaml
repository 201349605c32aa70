defaults: [_study, _self_]
description: The estimators that take outside instruments
designs:
  priced_inputs: {_target_: priced_inputs}
  weaker_prices: {_target_: priced_inputs, price_effect: 0.15}
  fixed_effect_only: {_target_: priced_inputs, sigma_shock: 0}
  no_fixed_effect: {_target_: priced_inputs, sigma_fixed: 0}
estimators:
  naive_iv: naive_iv
  terc: terc
