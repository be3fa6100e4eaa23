# Two machines of eight GPUs. Run on each, with output_dir on storage that both can see:
#   accelerate launch --config_file configs/accelerate/multi_machine.yaml \
#       --main_process_ip FIRST_MACHINE --machine_rank 0_OR_1 -m zo_precond train CONFIG
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_machines: 2
num_processes: 16
main_process_port: 29500
rdzv_backend: static
same_network: true
gpu_ids: all
mixed_precision: "no"
use_cpu: false
