# What the controller did on one tick, and what it can promise.

# The rungs of the fallback ladder, best first.
string CE_RMPC="ce_rmpc"
string NL_RMPC="nl_rmpc"
string FIXED_GAIN="fixed_gain"
string PREVIOUS_PLAN="previous_plan"
string TABLE="table"
string TERMINAL="terminal"
string BEST_EFFORT="best_effort"

uint16 FOR_ALL_TIME=65535

# The stamp is when the command was sent.
std_msgs/Header header

# The time of the tick, the state then, its reference at step 0, and the command.
builtin_interfaces/Time state_stamp
float64[] x
float64[] reference
float64[] u

# The rung that gave the command.
string source
# A checked certificate covers the command at this state.
bool certified
# The worst-case cost of the plan. NaN if there is none.
float64 cost_bound

# Seconds from the start of the tick to its decision, on a steady clock.
float64 solve_time
# Seconds from the tick's time to the command's stamp.
float64 latency
# The solver had not finished when the command was due.
bool deadline_missed
# Samples were lost before this one, or the clock jumped, so the stored plan was dropped.
bool gap
# The steps that the certificate covers, this one included: 0 for none, or FOR_ALL_TIME.
# The field lies in what would be padding, so a message without it has the same bytes otherwise.
uint16 certified_steps

# The limit that the plan comes closest to, such as "force.max", the step at which it does,
# and the worst-case distance. If infeasible, the limit that blocks. Empty, 0 and NaN if unknown.
string tightest_limit
uint32 tightest_step
float64 tightest_margin

# The soft limits that are exceeded now or along the nominal plan, and each one's worst excess.
string[] soft_limits
float64[] soft_excess

# The solver found no plan from this state, and not for lack of time. A stored one may still hold.
bool infeasible
# The stated uncertainty and disturbance cannot explain the transition into this state.
bool model_violation

# The state that the plant is heading for under `terminal: invariant`, and otherwise empty.
float64[] equilibrium
# False if no admissible equilibrium meets the weighted part of the reference.
bool reference_admissible

# One line for a person. Empty when all is well. If a lower rung answered, it says why.
string detail
