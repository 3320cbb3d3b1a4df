def bowl_slopes(config):
    return {"gradient": {"x0": 2 * (config["x0"] - 0.3), "x1": 2 * (config["x1"] - 0.6)}}
