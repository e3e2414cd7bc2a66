/**/rmpc_controller:
  ros__parameters:
    problem_file: package://rmpc_ros/config/integrations/arm.yaml
    state_sources:
      - JointState joint_states shoulder.position
      - JointState joint_states elbow.position
      - JointState joint_states shoulder.velocity
      - JointState joint_states elbow.velocity
    command_type: Float64MultiArray
    command_topic: effort_controller/commands
    trajectory_topic: joint_trajectory
    on_activate: hold
    safe_input: [0.0, 0.0]
