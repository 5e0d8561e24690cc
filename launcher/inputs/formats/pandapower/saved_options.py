"""The power-flow options saved in a pandapower file, as far as they describe the grid."""

from typing import Any

# These change the branches and shunts.
NETWORK_OPTIONS = (
    "trafo_model",
    "trafo3w_losses",
    "switch_rx_ratio",
    "consider_line_temperature",
    "neglect_open_switch_branches",
    "calculate_voltage_angles",
)
# These change only the injections, so they matter to synthetic measurements alone.
FLOW_OPTIONS = (
    "enforce_q_lims",
    "enforce_p_lims",
    "delta_q",
    "distributed_slack",
    "voltage_depend_loads",
)
THERMAL_OPTIONS = "tdpf", "tdpf_delay_s", "tdpf_update_r_theta"
HEATED = "Lines have the resistance that the file's temperature-dependent power flow gives them."


def apply_saved_options(net: Any) -> tuple[str, ...]:
    """Drop the options that say how to solve, and set the rest for `_pd2ppc`. Returns notes."""
    from pandapower.auxiliary import _init_runse_options

    saved = dict(net.get("user_pf_options", {}))
    if saved.get("calculate_voltage_angles") == "auto":
        # Saved, as opposed to passed, pandapower takes this for yes.
        saved["calculate_voltage_angles"] = True
    net.user_pf_options = _only(saved, NETWORK_OPTIONS + FLOW_OPTIONS)
    if heated := bool(saved.get("tdpf")):
        _heat_lines(net, _only(saved, THERMAL_OPTIONS))
    # The public `to_ppc` drops iron losses, so take the route that pandapower's estimator takes.
    _init_runse_options(net, "flat", "flat", calculate_voltage_angles=True)
    net._options.update(_only(net.user_pf_options, NETWORK_OPTIONS))
    return (HEATED,) * heated


def _only(options: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: options[name] for name in names if name in options}


def _heat_lines(net: Any, options: dict[str, Any]) -> None:
    import pandapower

    pandapower.runpp(net, max_iteration=50, numba=False, **options)
    net.line["r_ohm_per_km"] = net.res_line.r_ohm_per_km.fillna(net.line.r_ohm_per_km)
    net.user_pf_options["consider_line_temperature"] = False
