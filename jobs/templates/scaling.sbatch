#!/bin/bash
# A herdsim scaling study. The job needs as many tasks as the largest rank count.
#% block settings
#SBATCH --job-name=herdsim
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --time=01:00:00
#SBATCH --exclusive

set -o errexit
herdsim=(herdsim)
launcher=(srun)
arguments=(herd-2d -o scaling --ranks '1,2,4')
#% endblock

"${herdsim[@]}" scaling "${arguments[@]}" --launcher "${launcher[*]@Q}"
