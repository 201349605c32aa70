description: A CES production function by GMM on matched inputs
design: {_target_: ces_inputs, markets: 200, firms: 50}
estimators:
  matched_gmm: {_target_: matched_gmm}
