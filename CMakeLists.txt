cmake_minimum_required(VERSION 3.16)
project(rmpc_ros)

find_package(ament_cmake REQUIRED)
find_package(ament_cmake_python REQUIRED)
find_package(builtin_interfaces REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(std_msgs REQUIRED)

rosidl_generate_interfaces(${PROJECT_NAME}
  msg/Command.msg
  msg/Prediction.msg
  msg/Ranges.msg
  msg/Reference.msg
  msg/State.msg
  msg/Status.msg
  DEPENDENCIES builtin_interfaces std_msgs
)

# ament_python_install_package would clash with the generated package of the same name.
# This comes after the messages, so that our __init__.py replaces their empty one.
install(DIRECTORY ${PROJECT_NAME}/
  DESTINATION ${PYTHON_INSTALL_DIR}/${PROJECT_NAME}
  PATTERN "__pycache__" EXCLUDE
  PATTERN "__pycache__/*" EXCLUDE
)
install(DIRECTORY config launch
  DESTINATION share/${PROJECT_NAME}
  PATTERN "__pycache__" EXCLUDE
  PATTERN "__pycache__/*" EXCLUDE
)

# A program for `ros2 run`, which calls the main() of a module.
function(install_entry_point name module)
  set(script "${CMAKE_CURRENT_BINARY_DIR}/scripts/${name}")
  file(WRITE "${script}"
    "#!/usr/bin/env python3\nimport sys\n\nfrom ${module} import main\n\n"
    "if __name__ == \"__main__\":\n    sys.exit(main())\n"
  )
  # --symlink-install links to this file, so it must be executable itself.
  file(COPY "${script}" DESTINATION "${CMAKE_CURRENT_BINARY_DIR}/programs" FILE_PERMISSIONS
    OWNER_READ OWNER_WRITE OWNER_EXECUTE GROUP_READ GROUP_EXECUTE WORLD_READ WORLD_EXECUTE
  )
  install(PROGRAMS "${CMAKE_CURRENT_BINARY_DIR}/programs/${name}" DESTINATION lib/${PROJECT_NAME})
endfunction()

install_entry_point(controller rmpc_ros.nodes.controller)
install_entry_point(simulator rmpc_ros.nodes.simulator)
install_entry_point(rmpc rmpc_ros.cli)

ament_export_dependencies(rosidl_default_runtime)
ament_package()
