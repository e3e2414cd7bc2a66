/**/rmpc_controller:
  ros__parameters:
    problem_file: package://rmpc_ros/config/integrations/mobile_base.yaml
    state_sources:
      - Odometry odom position.x
      - Odometry odom linear.x
      - Odometry odom yaw
      - Odometry odom angular.z
    command_type: TwistStamped
    command_topic: cmd_vel
    command_fields: [linear.x, angular.z]
    command_frame: base_link
    reference_topic: goal_pose
    reference_type: PoseStamped
    on_activate: hold
    safe_input: [0.0, 0.0]
