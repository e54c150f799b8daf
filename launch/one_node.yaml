# accelerate launch --config_file launch/one_node.yaml --num_processes GPUS launch/train.py --config FILE
# Precision and the ZeRO stage are settings of the run (engine.*), so they are not named here.
compute_environment: LOCAL_MACHINE
distributed_type: DEEPSPEED
num_machines: 1
num_processes: 2  # one a GPU
main_process_port: 0  # any free one
