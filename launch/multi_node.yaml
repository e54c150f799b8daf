# Several nodes without Slurm. Run this on each, with --machine_rank 0, 1, ...:
#   accelerate launch --config_file launch/multi_node.yaml --main_process_ip FIRST_NODE --max_restarts 10 \
#       --num_machines NODES --num_processes ALL_GPUS --machine_rank N launch/train.py --config FILE
# Precision and the ZeRO stage are settings of the run (engine.*), so they are not named here.
compute_environment: LOCAL_MACHINE
distributed_type: DEEPSPEED
deepspeed_config:
  deepspeed_multinode_launcher: standard  # each node starts its own ranks; no ssh, no pdsh
num_machines: 2
num_processes: 2  # over all nodes, one a GPU
main_process_ip: 127.0.0.1  # the address of machine 0
main_process_port: 29500
same_network: true
