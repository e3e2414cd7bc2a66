# The ROS parameters of the mass-spring example. docs/ros.md lists them all.
/**/rmpc_controller:
  ros__parameters:
    problem_file: package://rmpc_ros/config/mass_spring.yaml
    table_file: package://rmpc_ros/config/mass_spring.table.npz
    method: ce_rmpc
    deadline: 0.08
    state_timeout: 0.3
    safe_input: [0.0]

/**/plant_simulator:
  ros__parameters:
    problem_file: package://rmpc_ros/config/mass_spring.yaml
    variation: constant
