// Adjusts many versions of one network with Ceres. The problem is built once; each member only
// overwrites the numbers that its cost functions point to. Called from ceres.py.
#include <ceres/ceres.h>

#include <algorithm>
#include <cmath>
#include <vector>

namespace {

enum Kind { kDistance, kDirection, kSlopeDistance, kZenithAngle };

struct Sight {
  double observed, root, first, second;
};

template <Kind kind>
struct Residual {
  const Sight* sight;

  template <typename T>
  bool operator()(const T* a, const T* b, T* residual) const {
    const T dx = b[0] - a[0], dy = b[1] - a[1];
    T predicted;
    if constexpr (kind == kDistance) {
      predicted = sqrt(dx * dx + dy * dy);
    } else {
      const T dz = b[2] - a[2] + sight->first;
      if constexpr (kind == kSlopeDistance) {
        predicted = sqrt(dx * dx + dy * dy + dz * dz);
      } else {
        predicted = (1 - sight->second) * M_PI + sight->second * atan2(sqrt(dx * dx + dy * dy), dz);
      }
    }
    residual[0] = (predicted - sight->observed) * sight->root;
    return true;
  }

  template <typename T>
  bool operator()(const T* a, const T* b, const T* orientation, T* residual) const {
    const T miss = sight->first * atan2(b[1] - a[1], b[0] - a[0]) - *orientation - sight->observed;
    residual[0] = (miss - 2 * M_PI * floor(miss / (2 * M_PI) + 0.5)) * sight->root;
    return true;
  }
};

template <Kind kind, int... sizes>
ceres::CostFunction* Cost(const Sight* sight) {
  return new ceres::AutoDiffCostFunction<Residual<kind>, 1, sizes...>(new Residual<kind>{sight});
}

template <int axes>
ceres::CostFunction* CostOf(int kind, const Sight* sight) {
  switch (kind) {
    case kDistance: return Cost<kDistance, axes, axes>(sight);
    case kDirection: return Cost<kDirection, axes, axes, 1>(sight);
    case kSlopeDistance: return Cost<kSlopeDistance, 3, 3>(sight);
    default: return Cost<kZenithAngle, 3, 3>(sight);
  }
}

struct Network {
  std::vector<double> values, start;
  std::vector<Sight> sights;
  ceres::Problem problem;
};

}  // namespace

extern "C" {

// A row of `table` is the kind, then the first index of each parameter block (-1 for none).
void* build(int axes, int unknowns, int size, const double* values, int count, const int* table,
            const double* constants) {
  auto* network = new Network;
  network->values.assign(values, values + size);
  network->start.assign(values, values + unknowns);
  network->sights.resize(count);
  for (int i = 0; i < count; ++i) {
    const int* row = table + 4 * i;
    Sight* sight = &network->sights[i];
    *sight = {0, 0, constants[2 * i], constants[2 * i + 1]};
    std::vector<double*> blocks;
    for (int j = 1; j < 4 && row[j] >= 0; ++j) blocks.push_back(&network->values[row[j]]);
    auto* cost = axes == 2 ? CostOf<2>(row[0], sight) : CostOf<3>(row[0], sight);
    network->problem.AddResidualBlock(cost, nullptr, blocks);
    for (double* block : blocks) {
      if (block - network->values.data() >= unknowns) {
        network->problem.SetParameterBlockConstant(block);
      }
    }
  }
  return network;
}

// Returns the number of members that did not converge.
int solve(void* handle, int solver, int members, const double* observed, const double* sigma,
          double* results) {
  auto* network = static_cast<Network*>(handle);
  const ceres::LinearSolverType solvers[] = {ceres::DENSE_NORMAL_CHOLESKY, ceres::DENSE_SCHUR,
                                             ceres::SPARSE_NORMAL_CHOLESKY,
                                             ceres::SPARSE_NORMAL_CHOLESKY};
  ceres::Solver::Options options;
  options.linear_solver_type = solvers[solver];
  if (solver == 3) options.sparse_linear_algebra_library_type = ceres::EIGEN_SPARSE;
  options.jacobi_scaling = false;
  options.logging_type = ceres::SILENT;
  // A wide trust region makes these Gauss-Newton steps, which need the fewest iterations.
  options.initial_trust_region_radius = 1e12;
  options.function_tolerance = 1e-9;
  options.parameter_tolerance = 0;
  int failed = 0;
  const size_t unknowns = network->start.size();
  for (int member = 0; member < members; ++member) {
    for (Sight& sight : network->sights) {
      sight.observed = *observed++;
      sight.root = 1 / *sigma++;
    }
    std::copy_n(network->start.data(), unknowns, network->values.data());
    ceres::Solver::Summary summary;
    ceres::Solve(options, &network->problem, &summary);
    failed += summary.termination_type != ceres::CONVERGENCE;
    results = std::copy_n(network->values.data(), unknowns, results);
  }
  return failed;
}
}
